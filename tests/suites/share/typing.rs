//! Input as people type it works, or is refused with what to do.

use std::fs;

use lofleet_tests::{Broker, Outcome, User, free_port, lofleet};

#[test]
fn a_tilde_is_the_home_and_an_empty_variable_is_unset() {
    let user = User::new();
    let run = |home: &str| {
        let mut command = lofleet();
        command.current_dir(user.path("")).env("HOME", user.path("")).env("LOFLEET_HOME", home);
        Outcome::of(command.env("LOFLEET_JSON", "").arg("id")).ok()
    };
    assert_eq!(run("~/home"), user.key());
    assert!(!user.path("~").exists());
    assert_eq!(run(""), run("~/.local/share/lofleet/home"));
}

#[test]
fn a_value_that_would_be_misread_is_refused() {
    let user = User::new();
    for (line, advice) in [
        ("id --log warning", "warn, info"),
        ("admin check --s3-bucket b --s3-endpoint localhost:9000", "http://"),
        ("admin check --s3-bucket b/folder", "a bucket's name alone"),
        ("admin backup s3:/bucket", "s3://BUCKET"),
        ("admin status", "start `lofleet broker`"),
    ] {
        user.run(line.split(' ')).fails_with(advice);
    }
    user.run(["login", &format!("localhost:{}", free_port())]).fails_with("that it is running");
}

#[test]
fn mistakes_beside_a_broker_are_put_right_or_named() {
    let broker = Broker::start();
    let user = User::member_of(&broker);
    user.run(["login", &broker.url().replace("ws:", "wss:")]).fails_with("try ws://");
    user.run(["repo", "create", "notes"]).ok();
    fs::write(user.path("a.txt"), "a").unwrap();
    user.run(["put", "notes", "a.txt", "--as", "sub/"]).ok();
    let link = user.run(["share", "notes", "sub/a.txt"]).ok();
    for command in ["login", "repo join", "device pair"] {
        user.run(command.split(' ').chain([&*link])).fails_with("give it to `lofleet fetch`");
    }
    broker.admin(["erase", &user.key(), "--yes"]).fails_with("had no data");

    let wide = "\u{feff}a long password\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    fs::write(user.path("wide"), Vec::from_iter(wide)).unwrap();
    fs::write(user.path("plain"), "a long password").unwrap();
    let phrase = user.run(["device", "setup", "--password-file", "wide"]).ok();
    assert_eq!(user.run(["device", "phrase", "--password-file", "plain"]).ok(), phrase);
}

#[test]
fn a_broker_keeps_the_key_that_was_printed_before_its_first_start() {
    let setup = Broker::setup();
    let data = setup.data();
    let key = || Outcome::of(lofleet().args(["broker", "key", "--data"]).arg(&data));
    let (before, broker) = (key().ok(), setup.start());
    assert_eq!([before, key().ok()], [(); 2].map(|()| broker.key().to_string()));
    fs::remove_file(data.join("secret")).unwrap();
    key().fails_with("secret");
    assert!(!data.join("secret").exists());
}
