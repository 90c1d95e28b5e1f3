//! A webhook's receiver on loopback, which checks each message with the standard's own library.

use std::{
    io::{self, Read, Write},
    net::TcpListener,
    sync::{Arc, Mutex},
    thread,
};

use hyper::HeaderMap;
use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivateKeyDer};
use serde_json::Value;

use super::{Fleet, tls_provider};

#[derive(Clone, Debug)]
pub(crate) struct Message {
    pub(crate) id: String,
    pub(crate) body: Value,
    pub(crate) status: u16,
}

type Answer = Box<dyn FnMut(&Value) -> u16 + Send>;

struct Inbox {
    /// Each with its headers and its body as they came.
    messages: Vec<(Message, HeaderMap, Vec<u8>)>,
    answer: Answer,
}

pub(crate) struct Receiver {
    pub(crate) url: String,
    pub(crate) secret: String,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    /// It takes every message, until it is told otherwise. With a certificate, it speaks TLS.
    pub(crate) fn add_to(fleet: &Fleet, certified: Option<&rcgen::CertifiedKey<rcgen::KeyPair>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if certified.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}/hook/private-path", listener.local_addr().unwrap());
        let tls = certified.map(|certified| {
            let builder = ServerConfig::builder_with_provider(tls_provider().into())
                .with_safe_default_protocol_versions();
            let key = PrivateKeyDer::Pkcs8(certified.signing_key.serialize_der().into());
            Arc::new(
                builder
                    .unwrap()
                    .with_no_client_auth()
                    .with_single_cert(vec![certified.cert.der().clone()], key)
                    .unwrap(),
            )
        });
        let inbox = Arc::new(Mutex::new(Inbox { messages: Vec::new(), answer: Box::new(|_| 204) }));
        let shared = inbox.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let _ = match &tls {
                    Some(tls) => {
                        take(StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), socket), &shared)
                    }
                    None => take(socket, &shared),
                };
            }
        });
        Self { secret: fleet.run(&format!("webhook add {url}")).trim().into(), url, inbox }
    }

    pub(crate) fn answer(&self, status: impl FnMut(&Value) -> u16 + Send + 'static) {
        self.inbox.lock().unwrap().answer = Box::new(status);
    }

    /// All so far, whose signatures must all hold.
    #[track_caller]
    pub(crate) fn messages(&self) -> Vec<Message> {
        let checker = standardwebhooks::Webhook::new(&self.secret).unwrap();
        let checked = |(message, headers, body): &(Message, _, Vec<u8>)| {
            checker.verify(body, headers).map(|()| message.clone())
        };
        self.inbox.lock().unwrap().messages.iter().map(checked).collect::<Result<_, _>>().unwrap()
    }

    /// Whether each so far is signed with its secret.
    pub(crate) fn signatures(&self) -> Vec<bool> {
        let checker = standardwebhooks::Webhook::new(&self.secret).unwrap();
        self.inbox
            .lock()
            .unwrap()
            .messages
            .iter()
            .map(|(_, headers, body)| checker.verify(body, headers).is_ok())
            .collect()
    }

    /// `device:presence` for each that it took.
    #[track_caller]
    pub(crate) fn taken(&self) -> Vec<String> {
        let words = |data: &Value| format!("{}:{}", data["device"], data["presence"]).replace('"', "");
        self.messages().iter().filter(|one| one.status < 300).map(|one| words(&one.body["data"])).collect()
    }
}

fn take(mut stream: impl Read + Write, inbox: &Mutex<Inbox>) -> io::Result<()> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(std::slice::from_mut(head.push_mut(0)))?;
    }
    let mut room = [httparse::EMPTY_HEADER; 16];
    let mut request = httparse::Request::new(&mut room);
    request.parse(&head).unwrap();
    assert_eq!((request.method, request.path), (Some("POST"), Some("/hook/private-path")));
    let pair = |header: &httparse::Header| (header.name.parse().unwrap(), header.value.try_into().unwrap());
    let headers: HeaderMap = request.headers.iter().map(pair).collect();
    let text = |name: &str| headers[name].to_str().unwrap().to_owned();
    let mut bytes = vec![0; text("content-length").parse().unwrap()];
    stream.read_exact(&mut bytes)?;

    let (inbox, id, body) =
        (&mut *inbox.lock().unwrap(), text("webhook-id"), serde_json::from_slice(&bytes)?);
    let status = (inbox.answer)(&body);
    inbox.messages.push((Message { id, body, status }, headers, bytes));
    write!(stream, "HTTP/1.1 {status} Answer\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")?;
    stream.flush()
}
