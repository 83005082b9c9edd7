//! Three communities in network namespaces, A-B-C, where only B reaches both of the others.

use lofleet_tests::{Broker, Namespace, User, samples};
use lofleet_wire::OverlayToken;

use super::{eventually, owner, sees};
use crate::notes::{get, invited, json, names, put};

struct Line {
    networks: [Namespace; 3],
    brokers: [Broker; 3],
    token: OverlayToken,
    /// The owner of `notes`, at A.
    ada: User,
    /// A writer, at C.
    cy: User,
}

impl Line {
    /// Each broker may dial any other, so only the network keeps A from C.
    fn new() -> Option<Self> {
        let network = |number| Namespace::new([10, 77, 0, number]);
        let networks = [network(1)?, network(2)?, network(3)?];
        let [a, b, c] = &networks;
        b.connect(a);
        b.connect(c);
        assert!([a, c].iter().all(|end| end.has_route_to(b) && b.has_route_to(end)));
        assert!(!a.has_route_to(c) && !c.has_route_to(a));

        let brokers = networks.each_ref().map(|network| {
            let listen = format!("{}:3014", network.ip);
            let flags = ["--peer-listen", &listen, "--peer-allow", "10.77.0.0/24"];
            Broker::setup().inside(network).args(flags).start()
        });
        let [a, b, c] = &brokers;
        let (ada, token) = owner(a);
        a.host(&token, &[]);
        b.host(&token, &["--peer", &a.peer_address()]);
        c.host(&token, &["--peer", &b.peer_address()]);
        let cy = invited(c, &ada);
        Some(Self { networks, brokers, token, ada, cy })
    }
}

#[test]
fn a_file_put_at_a_is_read_at_c_after_a_has_stopped() {
    let Some(Line { brokers: [mut a, mut b, mut c], token, ada, cy, .. }) = Line::new() else {
        return;
    };
    put(&cy, "hello", "from C");
    sees(&ada, &["hello"]);
    assert_eq!(get(&ada, "hello"), b"from C");
    assert!(!a.is_linked_to(&c));

    // C is away for as long as A has the file.
    let content = samples::bytes(6 << 20);
    c.kill();
    put(&ada, "large", &content);
    eventually("B has the file", || b.has_fetched(token.id, content.len()));
    a.kill();
    c.restart();
    eventually("C has the file", || c.has_fetched(token.id, content.len()));
    b.kill();
    assert!(get(&cy, "large") == content);
}

#[test]
fn both_sides_write_during_a_partition_and_converge_after_it() {
    let Some(Line { networks, brokers: [_a, b, c], ada, cy, .. }) = Line::new() else { return };
    put(&ada, "before", "shared");
    sees(&cy, &["before"]);

    networks[1].plug(&networks[2], false);
    let contents = [(); 2].map(|()| samples::bytes(1 << 20));
    for ((user, name), content) in [(&ada, "from-a"), (&cy, "from-c")].iter().zip(&contents) {
        assert!(put(user, name, content).ends_with("on the broker"));
        user.run(["doc", "set", "notes", "plan", name, "here"]).ok();
        user.run(["doc", "set", "notes", "plan", "disputed", name]).ok();
    }
    eventually("both ends give the link up", || !b.is_linked_to(&c) && !c.is_linked_to(&b));
    assert_eq!([names(&ada), names(&cy)], [["before", "from-a"], ["before", "from-c"]]);

    networks[1].plug(&networks[2], true);
    let plan = |user| json(user, &["doc", "get", "notes", "plan"]);
    eventually("the documents are equal", || plan(&ada) == plan(&cy));
    assert_eq!(plan(&ada).as_object().unwrap().len(), 3);
    for user in [&ada, &cy] {
        sees(user, &["before", "from-a", "from-c"]);
        assert!([get(user, "from-a"), get(user, "from-c")] == contents);
    }
}
