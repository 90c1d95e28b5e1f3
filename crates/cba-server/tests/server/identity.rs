//! Invites, certificates and revocation.

use cba_proto::{
    Assurance,
    server::{Refusal, Reply, Request},
    wire::Secret,
};

use crate::{
    finish_at_once, here,
    kit::{Device, Fleet, eventually, fresh, recording},
    midway, pairing, undecided_round,
};

on_both_stores!(
    an_invite_works_for_one_key,
    expired_replaced_cancelled_and_forged_invites_register_nothing,
    a_name_without_its_key_is_nobody,
    revocation_reaches_open_connections,
    a_new_invite_replaces_the_key,
    certificates_renew_also_after_expiry_but_not_after_revocation,
    settings_and_sensors_reach_the_device,
);

fn an_invite_works_for_one_key(fleet: &Fleet) {
    let (server, invite) = (fleet.serve(), fleet.invite("door"));
    let [mut first, mut second] = [(); 2].map(|()| Device::new(&invite.keys, server.address));

    let Request::Register { token, csr } = second.registration(&invite) else { unreachable!() };
    let mut csr = Vec::from(csr);
    *csr.last_mut().unwrap() ^= 1;
    let unsigned = second.exchange(Request::Register { token, csr: csr.try_into().unwrap() }, &[]);
    assert!(matches!(unsigned, Ok(Reply::Refused(Refusal::BadRequest))));

    assert_eq!(first.register(&invite), Ok(()));
    assert_eq!(second.register(&invite), Err(Refusal::InviteUsed));
    assert_eq!(first.enrol(fresh(), &recording(0, 120)), Ok(()));
    assert_eq!(first.register(&invite), Ok(()), "a lost reply can be asked for again");
    assert_eq!(first.prove(&here()).unwrap().device.as_str(), "door");
}

fn expired_replaced_cancelled_and_forged_invites_register_nothing(fleet: &Fleet) {
    let server = fleet.serve();
    let [expired, replaced, cancelled, mut forged] =
        ["a --expires 1s", "b", "c", "b"].map(|name| fleet.invite(name));
    fleet.run("revoke c");
    forged.token = Secret::new([7; 32]);
    eventually(|| (fleet.json("show a")["warnings"][0] == "invite expired").then_some(()));
    let mut device = Device::new(&forged.keys, server.address);
    assert_eq!(device.register(&expired), Err(Refusal::InviteExpired));
    for invite in [replaced, cancelled, forged] {
        assert_eq!(device.register(&invite), Err(Refusal::InviteUnknown));
    }
    assert!(device.certificate.is_none() && device.config.is_none());
}

fn a_name_without_its_key_is_nobody(fleet: &Fleet) {
    fleet.set("max_failures = 1");
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let mut impostor = Device::new(&device.keys, server.address);
    assert_eq!(impostor.prove(&here()), Err(Refusal::UnknownDevice));

    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, "door");
    impostor.certificate = params.self_signed(&*impostor.key).unwrap().der().to_vec().try_into().ok();
    impostor.reload();
    assert_eq!(impostor.prove(&here()), Err(Refusal::UnknownDevice));

    impostor.certificate = device.certificate.clone();
    impostor.reload();
    assert!(impostor.exchange(Request::Sync, &[]).is_err(), "a copied certificate fails the handshake");
    assert!(impostor.config.is_none());
    assert!(device.prove(&here()).is_ok(), "nobody else can lock a device out");
}

fn revocation_reaches_open_connections(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let (mut idle, _) = device.open(Request::Sync).unwrap();
    let [mut slow, mut quick] = [(); 2].map(|()| midway(&mut device, fresh(), &here()));
    let decided = fresh();
    device.attempt(decided, false, &here()).unwrap();

    fleet.run("revoke door");
    idle.send(&device.hello(Request::Sync)).unwrap();
    let replies = [
        idle.receive().unwrap(),
        undecided_round(&mut device, &mut slow, &here()),
        finish_at_once(&mut device, &mut quick, &here()),
    ];
    assert!(replies.iter().all(|reply| matches!(reply, Reply::Refused(Refusal::Revoked))), "{replies:?}");
    assert_eq!(device.attempt(decided, false, &[]), Err(Refusal::Revoked));
    fleet.tells(0, "reset door", "still revoked");
    assert_eq!(device.sync(), Err(Refusal::Revoked));
}

fn a_new_invite_replaces_the_key(fleet: &Fleet) {
    let server = fleet.serve();
    let mut old = Device::enrolled(fleet, &server, "door --assurance tee --prove-seconds 90");
    let (invite, seen) = (fleet.invite("door --replace --assurance isolated"), here());
    assert_eq!(old.prove(&seen).unwrap().assurance, Assurance::Tee, "nothing changes until it is redeemed");
    fleet.run("revoke door");
    let mut new = Device::new(&invite.keys, server.address);
    assert_eq!(new.register(&invite), Err(Refusal::InviteUnknown));

    assert_eq!(new.register(&fleet.invite("door --replace --assurance isolated")), Ok(()));
    assert_eq!(old.sync(), Err(Refusal::UnknownDevice));
    assert_eq!(new.config.as_ref().unwrap().settings.prove_seconds, 90);
    assert_eq!(new.enrol(fresh(), &recording(0, 120)), Ok(()));
    assert_eq!(new.prove(&seen), Err(Refusal::Replayed));
    assert_eq!(new.prove(&here()).unwrap().assurance, Assurance::Isolated);
}

fn certificates_renew_also_after_expiry_but_not_after_revocation(fleet: &Fleet) {
    let server = fleet.serve();
    let mut ageing = Device::registered(fleet, &server, "ageing");
    let first = ageing.certificate.clone();
    assert_eq!((ageing.sync(), &ageing.certificate), (Ok(()), &first));

    fleet.set("certificate_lifetime = '1s'");
    let hasty = fleet.serve();
    let [mut revoked, mut sleeper] =
        ["revoked", "sleeper"].map(|name| Device::registered(fleet, &hasty, name));
    sleeper.clone().exchange(Request::Sync, &[]).unwrap();
    fleet.run("revoke revoked");
    fleet.run("configure sleeper --channel 11");
    std::thread::sleep(std::time::Duration::from_secs(2));

    ageing.address = hasty.address;
    assert_eq!(ageing.sync(), Ok(()));
    assert_ne!(ageing.certificate, first);

    let lapsed = revoked.certificate.clone();
    assert_eq!((revoked.sync(), revoked.certificate), (Err(Refusal::Revoked), lapsed));

    assert!(matches!(sleeper.clone().exchange(Request::Sync, &[]), Ok(Reply::Reconnect)));
    sleeper.address = server.address;
    let channel = |device: &Device| device.config.as_ref().unwrap().settings.channel;
    assert!(matches!(sleeper.exchange(Request::Enrol { attempt: fresh() }, &[]), Ok(Reply::Reconnect)));
    assert_eq!(channel(&sleeper), None, "a lapsed certificate gets its renewal and nothing else");
    assert_eq!((sleeper.sync(), channel(&sleeper)), (Ok(()), Some(11)));
}

fn settings_and_sensors_reach_the_device(fleet: &Fleet) {
    let (server, first, second) = (fleet.serve(), pairing(fleet, "first"), pairing(fleet, "second"));
    let mut device = Device::enrolled(fleet, &server, "door --sensor first");
    let config = device.config.clone().unwrap();
    let key = cba_proto::PublicKey::from_sec1(device.key.public_key_raw()).unwrap();
    let holder = cba_proto::pairing::Holder::new("door".parse().unwrap(), &key);
    let [first, second] = [first, second].map(|pairing| holder.credential(&pairing.secret.digest()).digest());
    assert_eq!(config.pairing.unwrap().secret.digest(), first);
    assert!(!config.transmitters.is_empty());
    let mut client = device.connect().unwrap();
    client.send(&device.hello(Request::Sync)).unwrap();
    assert!(matches!(client.receive(), Ok(Reply::Done)), "no change, no update");

    fleet.tells(0, "invite gate --sensor first", "already paired with door");
    assert!(!fleet.tells(0, "configure door --samples-per-second 8", "next contact").contains("warning"));
    fleet.tells(0, "configure door --sensor second --bandwidth 40", "cba-server reset door");
    fleet.run("addresses cba.example:1 [::1]:2");
    fleet.run("reset door");
    assert_eq!(device.sync(), Ok(()));
    let config = device.config.unwrap();
    assert_eq!(config.pairing.unwrap().secret.digest(), second);
    assert_eq!((config.settings.width.unwrap().mhz(), config.settings.samples_per_second), (40, 8));
    assert_eq!((config.servers[1].host(), config.transmitters.len()), ("::1", 0));
    assert_eq!(fleet.run("addresses"), "cba.example:1\n[::1]:2\n");
}
