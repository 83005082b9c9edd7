//! The local API, as an application and as another site would call it.

mod documents;
mod editing;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use bytes::Bytes;
use lofleet_tests::{
    Broker, Outcome, Process, User, free_port, http_client, program, samples, skip, wait_until,
};
use reqwest::Response;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::wait_for_line;
use crate::notes::{get, names, pair, put, write};

const NOTES: &str = "/v0/repos/notes";

pub(super) struct Server {
    pub(super) address: String,
    pub(super) token: String,
    process: Process,
    runtime: Runtime,
    /// For `check_openapi.py`.
    answers: RefCell<Vec<Value>>,
}

impl Server {
    pub(super) fn start(user: &User) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let process =
            Process::spawn(&mut user.command(["serve", "--listen", &address, "--log", "debug"]));
        wait_for_line(&process, "Serving");
        let token = fs::read_to_string(user.home().join("api-token")).unwrap().trim().into();
        Self {
            address,
            token,
            process,
            runtime: Runtime::new().unwrap(),
            answers: RefCell::default(),
        }
    }

    fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: Bytes) -> Response {
        let request = http_client()
            .request(method.parse().unwrap(), format!("http://{}{path}", self.address));
        let request =
            headers.iter().fold(request.body(body), |it, (name, value)| it.header(*name, *value));
        self.runtime.block_on(async { request.send().await }).unwrap()
    }

    /// With the token.
    fn start_call(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Response {
        let authorization = format!("Bearer {}", self.token);
        self.send(method, path, &[headers, &[("authorization", &authorization)]].concat(), body)
    }

    fn call(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> (u16, Bytes) {
        let response = self.start_call(method, path, headers, body);
        let (status, kind) = (
            response.status().as_u16(),
            response.headers()["content-type"].to_str().unwrap().to_owned(),
        );
        let body = self.runtime.block_on(response.bytes()).unwrap();
        let value = serde_json::from_slice::<Value>(&body).ok();
        self.answers.borrow_mut().push(json!([method, path, status, kind, value]));
        (status, body)
    }

    #[track_caller]
    fn json(&self, method: &str, path: &str, body: Value, expected: u16) -> Value {
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        let (status, body) = self.call(method, path, &[("content-type", "application/json")], body);
        assert_eq!(status, expected, "{method} {path}: {body:?}");
        serde_json::from_slice(&body).unwrap()
    }

    #[track_caller]
    fn read(&self, path: &str) -> Value {
        self.json("GET", path, Value::Null, 200)
    }

    /// The kinds and data of the events, up to one that holds `last`.
    fn events(&self, query: &str, last: &str, meanwhile: impl FnOnce()) -> Vec<(String, Value)> {
        let path = format!("{NOTES}/changes{query}");
        let (mut stream, mut bytes) =
            (self.start_call("GET", &path, &[], Bytes::new()), Vec::new());
        self.answers.borrow_mut().push(json!([
            "GET",
            path,
            200,
            stream.headers()["content-type"].to_str().unwrap(),
            null
        ]));
        meanwhile();
        wait_until(last, || {
            // A chunk may end inside a character.
            bytes.extend(self.runtime.block_on(stream.chunk()).unwrap().unwrap());
            bytes.ends_with(b"\n\n") && std::str::from_utf8(&bytes).unwrap().contains(last)
        });
        let text = String::from_utf8(bytes).unwrap();
        let field = |name| text.lines().filter_map(move |line| line.strip_prefix(name));
        let events =
            field("event: ").zip(field("data: ")).filter(|(kind, _)| *kind != "connection");
        events.map(|(kind, data)| (kind.into(), serde_json::from_str(data).unwrap())).collect()
    }
}

fn try_files(server: &Server, bo: &User) {
    let (path, content) = (format!("{NOTES}/files/d/a%20b%3F.bin"), samples::bytes(5_000_000));
    let upload = |headers: &[_], body: &Bytes| server.call("PUT", &path, headers, body.clone());
    let first: Value =
        serde_json::from_slice(&upload(&[("if-none-match", "*")], &content).1).unwrap();
    let version = first["commit"].as_str().unwrap();
    server.json("POST", &format!("{NOTES}/sync"), Value::Null, 200);
    assert!(get(bo, "d/a b?.bin") == content);
    let tag = format!("\"{version}\"");
    let statuses = [("if-none-match", "*"), ("if-match", &tag), ("if-match", &tag)]
        .map(|it| upload(&[it], &"new".into()).0);
    assert_eq!(statuses, [412, 200, 412]);
    assert_eq!(upload(&[("if-none-match", "*")], &samples::bytes(20_000_000)).0, 412);
    assert!(
        server.call("GET", &format!("{path}?version={version}"), &[], Bytes::new())
            == (200, content)
    );
    assert_eq!(
        server.read(&format!("{NOTES}/files?folder="))["entries"],
        json!([{"name": "d", "kind": "folder"}])
    );
    assert_eq!(server.read(&format!("{NOTES}/files?folder=d"))["entries"][0]["bytes"], 3);
    assert_eq!(server.read(&format!("{NOTES}/log?name=d")).as_array().unwrap().len(), 2);
    for (path, status) in [
        ("d", 409),
        ("d/a%20b%3F.bin/c", 409),
        ("a%2F..%2F..%2Fb", 400),
        ("%2Fetc", 400),
        ("%ff", 400),
    ] {
        server.json("PUT", &format!("{NOTES}/files/{path}"), json!(1), status);
    }

    let named = json!({"name": "d/a b?.bin"});
    let ticket = server.json("POST", &format!("{NOTES}/downloads"), named.clone(), 200);
    assert_eq!(
        [(); 2].map(|()| server.call("GET", ticket["url"].as_str().unwrap(), &[], Bytes::new()).0),
        [200, 404]
    );
    let shared = server.json("POST", &format!("{NOTES}/shares"), named, 200);
    server.json("POST", &format!("{NOTES}/sync"), Value::Null, 200);
    assert!(User::new().run(["fetch", shared["link"].as_str().unwrap()]).ok().ends_with("(3 B)"));
    assert_eq!(server.json("DELETE", &format!("{NOTES}/files/d"), Value::Null, 200)["files"], 1);
    server.json("GET", &path, Value::Null, 404);
}

fn try_documents_and_changes(server: &Server, bo: &User) {
    let (path, position) =
        (format!("{NOTES}/docs/plan"), server.read(&format!("{NOTES}/files"))["position"].take());
    let content =
        json!({"beds": {"north": [1, -93.31137037688033, {"a": null}], "south": true}, "old": "x"});
    assert_eq!(server.json("PATCH", &path, content.clone(), 200), content);
    let live = server.events("", "late", || {
        wait_until("it is sent", || bo.run(["doc", "get", "notes", "plan", "old"]).success);
        bo.run(["doc", "set", "notes", "plan", "by", "Bo"]).ok();
        put(bo, "late", "1");
    });
    let kinds = |events: &[(String, Value)]| Vec::from_iter(events.iter().map(|it| it.0.clone()));
    assert_eq!(
        (kinds(&live), &live[1].1["name"]),
        (["ready", "document", "file"].map(String::from).into(), &json!("plan"))
    );
    assert_eq!(
        kinds(&server.events(&format!("?after={position}"), "late", || ())),
        ["ready", "document", "document", "file"]
    );
    assert_eq!(
        server.call("GET", &format!("{NOTES}/files/late"), &[], Bytes::new()),
        (200, "1".into())
    );
    let first = &server.events("?after=0", "late", || ())[1].1;
    assert_eq!(
        (&first["kind"], &first["current"], &live[2].1["current"]["bytes"]),
        (&json!("file"), &Value::Null, &json!(1))
    );
    let patched = server.json("PATCH", &path, json!({"beds": {"north": null}, "old": null}), 200);
    assert_eq!([&patched, &server.read(&path)], [&json!({"beds": {"south": true}, "by": "Bo"}); 2]);
    assert_eq!(server.read(&format!("{NOTES}/docs")), json!(["plan"]));
    server.json("PATCH", &path, (0..80).fold(json!(1), |inner, _| json!({"a": inner})), 400);
    server.json("PATCH", &path, json!([1]), 422);
}

#[test]
fn every_operation_works_and_answers_as_its_description_says() {
    let mut broker = Broker::start();
    let ((ada, bo), cy) = (pair(&broker), User::member_of(&broker));
    let (server, other) = (Server::start(&ada), Server::start(&cy));
    try_files(&server, &bo);
    try_documents_and_changes(&server, &bo);
    documents::try_versions(&server, &bo);
    let invitation = json!({"key": other.read("/v0/me")["key"], "role": "reader"});
    let link = server.json("POST", &format!("{NOTES}/invitations"), invitation, 200);
    other.json("POST", "/v0/repos", link, 201);
    wait_until("the invitation has arrived", || other.read("/v0/repos")[0]["role"] == "reader");
    other.json("PUT", &format!("{NOTES}/files/a"), json!(1), 403);
    assert_eq!(server.read(&format!("{NOTES}/members")).as_array().unwrap().len(), 3);
    server.json("POST", "/v0/repos", json!({"name": "second"}), 201);
    server.json("POST", "/v0/repos", json!({"nmae": "second"}), 422);
    server.json("POST", "/v0/repos", json!({"name": ".."}), 400);
    server.json("GET", "/v0/repos/third", Value::Null, 404);

    broker.kill();
    server.json("PUT", &format!("{NOTES}/files/offline"), json!(1), 200);
    assert_eq!(server.read(NOTES)["queuedItems"], json!([{"kind": "file", "name": "offline"}]));
    server.json("POST", &format!("{NOTES}/sync"), Value::Null, 503);
    broker.restart();
    wait_until("it is sent by itself", || names(&bo) == ["late", "offline"]);

    let Some(python) = std::env::var_os("LOFLEET_TEST_OPENAPI_PYTHON") else {
        return skip("openapi-spec-validator is not installed; tests/run installs it");
    };
    let description = server
        .runtime
        .block_on(server.send("GET", "/openapi.json", &[], Bytes::new()).text())
        .unwrap();
    write(
        &ada,
        "answers",
        format!(
            "[{description}, {}]",
            json!([server.answers.take(), other.answers.take()].concat())
        ),
    );
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/suites/apps/check_openapi.py");
    Outcome::of(
        Command::new(python).arg(script).stdin(fs::File::open(ada.path("answers")).unwrap()),
    )
    .ok();
}

#[test]
fn only_a_caller_with_the_token_and_from_no_other_site_gets_anything() {
    let broker = Broker::start();
    let (ada, _) = pair(&broker);
    ada.run(["serve", "--listen", "0.0.0.0:0"]).fails_with("not a loopback address");
    let server = Server::start(&ada);
    assert_eq!(ada.home().join("api-token").metadata().unwrap().mode() & 0o777, 0o600);
    let description = server
        .runtime
        .block_on(server.send("GET", "/openapi.json", &[], Bytes::new()).bytes())
        .unwrap();
    let description: Value = serde_json::from_slice(&description).unwrap();
    let (almost, cookie) = (
        format!("Bearer {}", &server.token[..server.token.len() - 1]),
        format!("token={}", server.token),
    );
    for (path, item) in
        description["paths"].as_object().unwrap().iter().filter(|it| it.0.starts_with("/v0"))
    {
        let path = path.replace("{repo}", "notes");
        for method in item
            .as_object()
            .unwrap()
            .keys()
            .filter(|it| *it != "parameters")
            .map(|it| it.to_uppercase())
        {
            for header in
                [("authorization", &*almost), ("authorization", "Bearer "), ("cookie", &cookie)]
            {
                assert_eq!(
                    server.send(&method, &path, &[header], Bytes::new()).status(),
                    401,
                    "{method} {path}"
                );
            }
        }
    }
    let foreign = [
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("host", "rebound.test:3011"),
        ("host", "127.0.0.1.rebound.test"),
        ("sec-fetch-site", "same-site"),
    ];
    for (header, path) in
        foreign.iter().flat_map(|header| ["/v0/me", "/"].map(|path| (header, path)))
    {
        assert_eq!(
            server.start_call("GET", path, &[*header], Bytes::new()).status(),
            403,
            "{header:?}"
        );
    }
    assert_eq!(
        server.start_call("GET", "/v0/me", &[("host", "localhost:9")], Bytes::new()).status(),
        200
    );
    assert!(!server.process.log().contains(&server.token));
    write(&ada, "home/api-token", format!("\u{feff}{}\r\n", server.token));
    let again = Server { token: server.token.clone(), ..Server::start(&ada) };
    again.read("/v0/me");
    write(&ada, "home/api-token", "");
    ada.run(["serve", "--listen", "127.0.0.1:0"]).fails_with("does not hold a token");
}

#[test]
fn it_takes_up_a_second_broker_and_stays_online_while_either_is() {
    let (mut first, second) = (Broker::start(), Broker::start());
    let (ada, _) = pair(&first);
    let server = Server::start(&ada);
    ada.run(["login", &second.admin(["invite", "ada"]).ok()]).ok();
    ada.run(["repo", "add-broker", "notes", &second.url()]).ok();
    for name in ["a", "b"] {
        server.json("PUT", &format!("{NOTES}/files/{name}"), json!(1), 200);
        wait_until("the second has it", || {
            server.read(NOTES)["communities"][1]["hasMyChanges"] == true
        });
        first.kill();
    }
    assert_eq!(server.read(NOTES)["connection"], json!({"online": true, "problem": null}));
}

#[test]
fn the_python_example_shares_a_list_between_two_members() {
    let (Some(python), broker) = (program("python3"), Broker::start()) else { return };
    let (ada, bo) = pair(&broker);
    let running = [(&ada, "oats"), (&bo, "crème")].map(|(user, item)| {
        let (server, mut example) = (Server::start(user), Command::new(&python));
        example.args([
            concat!(env!("CARGO_MANIFEST_DIR"), "/../crates/apps/examples/todo.py"),
            "notes",
            item,
        ]);
        (
            Process::spawn(
                example
                    .env("LOFLEET_HOME", user.home())
                    .env("LOFLEET_SERVE_LISTEN", &server.address),
            ),
            server,
        )
    });
    for (example, _) in &running {
        wait_for_line(example, r#"{"cr\u00e8me": {"done": false}, "oats": {"done": false}}"#);
    }
}
