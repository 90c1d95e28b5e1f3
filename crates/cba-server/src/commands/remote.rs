//! Running a command on a server, through its API.

use std::time::Duration;

use cba_cli::{EXIT_BAD_INPUT, EXIT_TRY_LATER};
use http_body_util::{BodyExt, Limited};
use hyper::{Request, StatusCode, header};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::{Value, json};

use super::{print, tell};
use crate::{
    error::{Error, Result},
    http_client::{self, Url, root_cause},
    operations::{Operation, Reply, Whereabouts},
};

const TIMEOUT: Duration = Duration::from_mins(5);
const MAX_FILE_LEN: usize = 1 << 20;
/// The server's limit on output, with room for JSON's escapes.
const MAX_REPLY_LEN: usize = 256 << 20;

pub(super) fn run(url: &str, whereabouts: &Whereabouts, operation: &Operation) -> Result<()> {
    let url: Url = format!("{}/api/command", url.trim().trim_end_matches('/'))
        .parse()
        .map_err(|problem| Error::Usage(format!("--server: {problem}")))?;
    if !url.is_private() {
        return Err(Error::Usage("--server: beyond loopback, a token goes only over https://".into()));
    }
    let token = match &whereabouts.token_file {
        Some(path) => cba_cli::read_text(path, MAX_FILE_LEN)?.to_string(),
        None => std::env::var("CBA_SERVER_TOKEN").unwrap_or_default(),
    };
    let token = Some(token.trim())
        .filter(|token| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()));
    let token = token.ok_or_else(|| {
        Error::Usage(
            "--server needs what `cba-server token add` printed, in CBA_SERVER_TOKEN or --token-file".into(),
        )
    })?;
    let roots = match &whereabouts.server_ca {
        Some(path) => {
            let roots = Vec::from_iter(
                CertificateDer::pem_slice_iter(cba_cli::read_text(path, MAX_FILE_LEN)?.as_bytes()).flatten(),
            );
            Some(roots)
                .filter(|roots| !roots.is_empty())
                .ok_or_else(|| Error::Usage(format!("{} holds no certificate in PEM", path.display())))?
        }
        None => http_client::system_roots(),
    };
    let arguments =
        Vec::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()));
    let request = Request::post(url.whole())
        .header(header::AUTHORIZATION, format!("Bearer {token}"))
        .header(header::CONTENT_TYPE, "application/json")
        .body(json!({ "arguments": arguments, "files": operation.files()? }).to_string().into());
    let away = |cause: String| {
        let remedy = "check that it runs, that this is its monitoring port, and --server-ca";
        Error::Remote(format!("no answer from {url} ({cause}); {remedy}"), EXIT_TRY_LATER)
    };
    let exchange = async {
        let response = http_client::new(roots)?.request(request?).await?;
        let status = response.status();
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>((
            status,
            Limited::new(response.into_body(), MAX_REPLY_LEN).collect().await?.to_bytes(),
        ))
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Start)?;
    let answer = runtime.block_on(async { tokio::time::timeout(TIMEOUT, exchange).await });
    runtime.shutdown_background();
    let (status, body) = answer
        .map_err(|_| away("it may still do the command".into()))?
        .map_err(|error| away(root_cause(&*error)))?;
    show(status, serde_json::from_slice(&body).unwrap_or_default())
}

fn show(status: StatusCode, body: Value) -> Result<()> {
    let printable = |text: &str| text.replace(|sign: char| sign.is_control() && sign != '\n', " ");
    body["notes"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .for_each(|note| tell(printable(note)));
    let message = body["message"].as_str().map(printable);
    match serde_json::from_value::<Reply>(body) {
        Ok(reply) if status == StatusCode::OK => print(&printable(&reply.output)),
        _ => Err(Error::Remote(
            message.unwrap_or_else(|| {
                format!("the answer {status} is not the API's; check --server, and upgrade the server")
            }),
            if status.is_server_error() { EXIT_TRY_LATER } else { EXIT_BAD_INPUT },
        )),
    }
}
