//! Documents that two members edit at once, and the parameters of the routes.

use super::*;

pub(super) const STEPS: &[(&str, &str)] = &[("content-type", "application/json-patch+json")];
const JSON: (&str, &str) = ("content-type", "application/json");
const DOC: &str = "/v0/repos/notes/docs/d";
const CONFLICTS: &str = "/v0/repos/notes/conflicts/d";

impl Server {
    pub(super) fn version(&self, doc: &str) -> String {
        let answer = self.start_call("GET", doc, &[], Bytes::new());
        answer.headers()["etag"].to_str().unwrap().trim_matches('"').into()
    }

    #[track_caller]
    fn steps(&self, doc: &str, steps: &Value, expected: u16) {
        let (status, body) = self.call("PATCH", doc, STEPS, steps.to_string().into());
        assert_eq!(status, expected, "{steps}: {body:?}");
    }
}

/// Until each has all that the others have.
pub(super) fn exchange(servers: &[&Server]) {
    for server in servers.iter().chain(&servers[..servers.len() - 1]) {
        wait_until("it has synced", || {
            server.call("POST", &format!("{NOTES}/sync"), &[], Bytes::new()).0 == 200
        });
    }
}

/// What the patches of a document's events make of an empty one.
pub(super) fn replay(server: &Server, name: &str) -> Value {
    let version = server.version(&format!("{NOTES}/docs/{name}"));
    let events = server.events("?after=0", &format!(r#""version":"{version}""#), || ());
    let own = events.iter().filter(|it| it.1["name"] == name);
    let copy = format!("{NOTES}/docs/copy-of-{name}");
    server.steps(
        &copy,
        &own.flat_map(|it| it.1["patch"].as_array().unwrap().clone()).collect(),
        200,
    );
    server.read(&copy)
}

#[test]
fn concurrent_edits_merge_or_can_be_read_also_after_a_compaction() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let [a, b] = [&ada, &bo].map(Server::start);
    let start = json!({
        "seeds": ["bean"], "tools": ["hoe"], "text": "dig the north bed today", "typed": "añ🌱b",
        "owner": "nobody", "when": "we meet at noon", "shed": {"door": "red"},
        "jobs": [{"job": "dig", "done": false}, {"job": "sow", "done": false}],
    });
    a.json("PATCH", DOC, start, 200);
    exchange(&[&a, &b]);
    broker.kill();
    let ours = json!({
        "new": {"in": {"font": "serif"}}, "seeds": ["bean", "kale"], "tools": ["hoe", "rake"],
        "text": "weed the north bed today", "owner": "Ada", "when": "we meet at one", "shed": null,
        "jobs": [{"job": "sow", "done": false}],
    });
    let theirs = json!({
        "new": {"in": {"size": 12}}, "seeds": ["bean", "leek"], "tools": ["hoe"],
        "text": "dig the north bed tomorrow", "owner": "Bo", "when": "we meet at three", "shed": {"lock": 7},
        "jobs": [{"job": "dig", "done": true}, {"job": "sow", "done": true}],
    });
    for (server, patch, at) in [(&a, ours, 1), (&b, theirs, 3)] {
        server.json("PATCH", DOC, patch, 200);
        server.steps(
            DOC,
            &json!([{"op": "splice", "path": "/typed", "at": at, "insert": "+"}]),
            200,
        );
    }
    broker.restart();
    exchange(&[&a, &b]);
    let (shown, lost) = (a.read(DOC), a.read(CONFLICTS));
    let lost_at = |path: &str| {
        &lost.as_array().unwrap().iter().find(|it| it["path"] == path).unwrap()["value"]
    };
    let both = |key: &str| {
        BTreeSet::from([
            shown[key].as_str().unwrap(),
            lost_at(&format!("/{key}")).as_str().unwrap(),
        ])
    };
    assert_eq!(shown["new"], json!({"in": {"font": "serif", "size": 12}}));
    assert!(
        [json!(["bean", "kale", "leek"]), json!(["bean", "leek", "kale"])]
            .contains(&shown["seeds"])
    );
    assert_eq!(
        [&shown["tools"], &shown["jobs"]],
        [&json!(["hoe", "rake"]), &json!([{"job": "sow", "done": true}])]
    );
    assert_eq!([&shown["text"], &shown["typed"]], ["weed the north bed tomorrow", "a+ñ🌱+b"]);
    assert_eq!(
        [both("owner"), both("when")],
        [["Ada", "Bo"].into(), ["we meet at one", "we meet at three"].into()]
    );
    assert_eq!(
        [lost_at("/shed"), lost_at("/jobs/0")],
        [&json!({"door": "red", "lock": 7}), &json!({"job": "dig", "done": true})]
    );
    assert_eq!(replay(&b, "d"), shown);

    let version = a.version(DOC);
    a.json("PATCH", DOC, shown.clone(), 200);
    ada.run(["repo", "compact", "notes"]).ok();
    exchange(&[&a, &b]);
    assert_eq!((b.version(DOC), &b.read(DOC), &b.read(CONFLICTS)), (version, &shown, &lost));
    for conflict in lost.as_array().unwrap() {
        bo.run(["doc", "dismiss", "notes", "d", conflict["id"].as_str().unwrap()]).ok();
    }
    assert_eq!(
        (ada.run(["doc", "conflicts", "notes", "d"]).ok(), a.read(DOC)),
        (String::new(), shown)
    );
}

/// Versions, conditions, history, conflicts and deletion.
pub(super) fn try_versions(server: &Server, user: &User) {
    server.json("PATCH", DOC, json!({"list": [1], "k": "old"}), 200);
    let first = server.version(DOC);
    let guarded =
        |header, body: &str| server.call("PATCH", DOC, &[JSON, header], body.to_owned().into()).0;
    let statuses = [("if-match", &*first), ("if-match", &first), ("if-none-match", "*")];
    assert_eq!(statuses.map(|it| guarded(it, r#"{"list": [1, 2], "k": "new"}"#)), [200, 412, 412]);
    let known =
        server.start_call("GET", DOC, &[("if-none-match", &server.version(DOC))], Bytes::new());
    assert_eq!(known.status(), 304);
    assert_eq!(server.read(&format!("{DOC}?version={first}")), json!({"list": [1], "k": "old"}));
    let stale =
        server.json("PATCH", &format!("{DOC}?base={first}"), json!({"list": [0, 1], "k": 3}), 200);
    assert_eq!(stale["list"], json!([0, 1, 2]));
    let id = server.read(CONFLICTS)[0]["id"].take();
    for status in [200, 404] {
        server.json(
            "DELETE",
            &format!("{CONFLICTS}?id={}", id.as_str().unwrap()),
            Value::Null,
            status,
        );
    }
    server.steps(
        DOC,
        &json!([{"op": "remove", "path": "/list"}, {"op": "remove", "path": "/no"}]),
        409,
    );
    server.steps(DOC, &json!([{"op": "move", "path": "/a", "from": "/k"}]), 422);
    let history = server.read(&format!("{NOTES}/history/d"));
    let second = json!([{"op": "replace", "path": "/k", "value": "new"}, {"op": "add", "path": "/list/1", "value": 2}]);
    assert_eq!((&history[2]["patch"], &history[3]["version"]), (&second, &json!(first)));
    let page =
        format!("{NOTES}/history/d?limit=1&before={}", history[1]["version"].as_str().unwrap());
    assert_eq!(server.read(&page), json!([history[2]]));

    let doc = |verb, rest: &[&str]| user.run([&["doc", verb, "notes", "d"], rest].concat());
    exchange(&[server]);
    doc("patch", &[r#"{"t": "añb"}"#]).ok();
    doc("splice", &["t", "1", "--delete", "1", "n"]).ok();
    doc("splice", &["t", "4", "x"]).fails_with("which has 3 code points");
    assert_eq!(
        [doc("get", &["t"]).ok(), doc("get", &["k", "--version", &first[..8]]).ok()],
        ["anb", "old"]
    );
    assert!(doc("log", &["--limit", "1"]).ok().contains(r#""at":1,"delete":1,"insert":"n""#));
    exchange(&[server]);
    assert!(doc("unset", &["typo"]).stderr.contains("has no key \"typo\""));
    let large = r#"{"n": 123456789012345678901234567890}"#;
    doc("patch", &[large]).fails_with("too large to keep exactly");
    assert_eq!(server.call("PATCH", DOC, &[JSON], large.to_owned().into()).0, 400);
    server.json("DELETE", DOC, json!({"k": null}), 400);
    assert_eq!(server.json("DELETE", DOC, Value::Null, 200), json!({}));
    exchange(&[server]);
    doc("delete", &[]).fails_with("no document named");
    assert_eq!(server.read(&format!("{NOTES}/docs")), json!(["plan"]));
}

#[test]
fn a_synced_file_opens_offline_and_no_parameter_is_ignored() {
    let mut broker = Broker::start();
    let ((ada, bo), content) = (pair(&broker), samples::bytes(3_000_000));
    let (server, file) = (Server::start(&ada), format!("{NOTES}/files/f"));
    server.json("PATCH", DOC, json!({"k": "old"}), 200);
    let first = server.version(DOC);
    server.json("PATCH", DOC, json!({"k": "new"}), 200);
    ada.run(["repo", "compact", "notes"]).ok();
    server.json("GET", &format!("{DOC}?version={first}"), Value::Null, 410);
    put(&bo, "f", &content);
    exchange(&[&server]);
    broker.kill();
    let get = |headers: &[_]| server.call("GET", &file, headers, Bytes::new());
    for (range, part) in [("bytes=5-2500000", 5..2_500_001), ("bytes=-2", 2_999_998..3_000_000)] {
        assert!(get(&[("range", range)]) == (206, content.slice(part)));
    }
    assert!(get(&[("range", "bytes=0-1"), ("if-range", "\"other\"")]) == (200, content));
    let refused = [("range", "bytes=3000000-"), ("range", "bytes=0-1,3-4"), ("if-match", "\"x\"")];
    assert_eq!(refused.map(|it| get(&[it]).0), [416, 400, 412]);
    let tag = server.version(&file);
    assert_eq!(
        server.start_call("GET", &file, &[("if-none-match", &tag)], Bytes::new()).status(),
        304
    );
    for (path, item) in server.read("/openapi.json")["paths"].as_object().unwrap() {
        for method in item.as_object().unwrap().keys().filter(|it| *it != "parameters") {
            for (query, header) in [("?nmae=1", "x-nmae"), ("", "if-unmodified-since")] {
                let (status, why) = server.call(
                    &method.to_uppercase(),
                    &format!("{path}{query}"),
                    &[(header, "x")],
                    Bytes::new(),
                );
                let is_named =
                    String::from_utf8_lossy(&why).contains(header.trim_start_matches("x-"));
                assert!(status == 400 && is_named, "{method} {path}: {why:?}");
            }
        }
    }
}
