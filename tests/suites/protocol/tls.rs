//! TLS at the broker, and at a real nginx before it.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Broker, Process, User, free_port, program, wait_until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

/// Writes `cert.pem` and `key.pem`, signed by an authority in `ca.pem` or by themselves.
fn certify(folder: &Path, has_authority: bool) {
    let (key, own) =
        (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".into()]).unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let cert = if has_authority { own.signed_by(&key, &authority) } else { own.self_signed(&key) };
    // As a Windows editor saves it.
    fs::write(folder.join("ca.pem"), format!("\u{feff}{}", authority.pem().replace('\n', "\r\n")))
        .unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
    fs::write(folder.join("cert.pem"), cert.unwrap().pem()).unwrap();
}

fn share_a_file(ada: &User, bo: &User) {
    fs::write(ada.path("large"), vec![7; 5_000_000]).unwrap();
    ada.run(["repo", "create", "notes"]).ok();
    assert!(ada.run(["put", "notes", "large"]).ok().ends_with("on the broker"));
    bo.run(["repo", "join", &ada.run(["repo", "invite", "notes", &bo.key()]).ok()]).ok();
    bo.run(["get", "notes", "large"]).ok();
    assert!(fs::read(bo.path("large")).unwrap() == vec![7; 5_000_000]);
}

#[test]
fn an_invitation_pins_a_self_signed_certificate_and_a_renewed_one_is_taken_up() {
    let (folder, [ada, bo]) = (TempDir::new().unwrap(), [User::new(), User::new()]);
    let file = |name| folder.path().join(name).display().to_string();
    certify(folder.path(), false);
    let setup = Broker::setup().backend().member(bo.key());
    let broker =
        setup.args(["--tls-cert", &file("cert.pem"), "--tls-key", &file("key.pem")]).start();
    let url = format!("wss://localhost:{}", broker.port());
    bo.run(["login", &url]).fails_with("--ca-file");
    ada.run(["login", &broker.admin(["invite", "ada"]).ok()]).ok();
    // Bo has never logged in, and takes the pin from Ada's link.
    share_a_file(&ada, &bo);

    fs::write(file("cert.pem"), "half written").unwrap();
    wait_until("it complains", || broker.process.log().contains("keeping the old certificate"));
    ada.run(["sync", "notes"]).ok();
    certify(folder.path(), true);
    wait_until("it is renewed", || bo.run(["login", &url, "--ca-file", &file("ca.pem")]).success);
    bo.run(["sync", "notes"]).ok();
    ada.run(["sync", "notes"]).fails_with("trusted TLS connection");
    ada.run(["login", &url, "--ca-file", &file("key.pem")]).fails_with("holds no certificate");
}

#[test]
fn an_invitation_works_over_wss_behind_nginx() {
    let Some(nginx) = program("nginx") else { return };
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    certify(folder.path(), false);
    let public_url = format!("https://localhost:{port}/fleet/");
    let broker = Broker::setup().backend().args(["--public-url", &public_url]).start();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{ access_log off; {} server {{
           listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
           location /fleet/ {{
             proxy_pass http://127.0.0.1:{}/; proxy_http_version 1.1;
             proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
         }} }} }}",
        temporary.concat(),
        broker.port()
    );
    fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let _nginx = Process::spawn(
        Command::new(nginx).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
    );
    wait_until("nginx listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());

    let ([ada, bo], cert) = ([User::new(), User::new()], folder.path().join("cert.pem"));
    let (cert, plain) = (cert.to_str().unwrap(), broker.admin(["invite", "bo"]).ok());
    let said = ada.run(["login", &broker.admin(["invite", "ada", "--pin-cert", cert]).ok()]).ok();
    assert!(said.contains(&format!("wss://localhost:{port}/fleet/")), "{said}");
    bo.run(["login", &plain]).fails_with("trusted TLS connection");
    bo.run(["login", &plain, "--ca-file", cert]).ok();
    share_a_file(&ada, &bo);
}
