//! How many bytes a change costs on the wire, and what an interrupted transfer keeps.

use std::fs;

use lofleet_tests::{Broker, Process, User, samples};

use super::{Line, contents, sync, wait_for_line};
use crate::notes::{pair, write};

const MIB: u64 = 1024 * 1024;

/// What one change costs its sender and its receiver, each in both directions together.
fn cost(prepare: impl Fn(&User), changes: &[&dyn Fn(&User)]) -> Vec<[u64; 2]> {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let lines = [&ada, &bo].map(|user| (user, Line::of(user, &broker)));
    let cross = |change: &dyn Fn(&User)| {
        change(&ada);
        let bytes = lines.each_ref().map(|(user, line)| line.bytes_of(|| sync(user)));
        assert!(contents(&ada) == contents(&bo));
        bytes
    };
    let costs =
        Vec::from_iter([&prepare as &dyn Fn(&User)].iter().chain(changes).map(|it| cross(*it)));
    println!("sent and received: {costs:?}");
    costs
}

#[test]
fn a_byte_inserted_near_the_start_of_a_large_file_costs_under_8_mib_and_a_rename_no_content() {
    let content = samples::bytes(96 * MIB as usize);
    let insert =
        |user: &User| write(user, "f/large", [&content[..100], b"!", &content[100..]].concat());
    let rename = |user: &User| fs::rename(user.path("f/large"), user.path("f/renamed")).unwrap();
    let costs = cost(|user| write(user, "f/large", &content), &[&insert, &rename]);
    assert!(costs[0].iter().all(|whole| *whole > 96 * MIB));
    assert!(costs[1].iter().all(|insertion| *insertion < 8 * MIB));
    assert!(costs[2].iter().all(|renaming| *renaming < 64 * 1024));
}

#[test]
fn one_small_file_changed_among_10_000_costs_under_64_kib() {
    let fill = |user: &User| {
        (0..10_000).for_each(|n| write(user, &format!("f/{}/{n}", n % 100), n.to_string()))
    };
    let costs = cost(fill, &[&|user| write(user, "f/7/5007", "changed")]);
    assert!((0..2).all(|side| costs[0][side] > MIB && costs[1][side] < 64 * 1024));
}

#[test]
fn a_long_transfer_shows_its_progress_and_resumes_after_a_kill() {
    let (broker, content) = (Broker::start(), samples::bytes(60 * MIB as usize));
    let (ada, bo) = pair(&broker);
    let [hers, his] = [&ada, &bo].map(|user| Line::of(user, &broker));
    write(&ada, "large", &content);
    let interrupt = |user: &User, line: &Line, args: &[&str], verb: &str| {
        line.proxy.stall_after(Some(45 * MIB));
        let mut process = Process::spawn(&mut user.command(args));
        wait_for_line(&process, verb);
        lofleet_tests::wait_until("it shows what has passed", || {
            let log = process.log();
            let mut done = log
                .lines()
                .filter_map(|it| it.strip_prefix(verb)?.split_once(" MiB of 60.0 MiB ("));
            done.next_back().is_some_and(|(done, _)| done.parse::<f64>().unwrap() > 36.0)
        });
        process.kill();
        line.proxy.stall_after(None);
        let rest = line.bytes_of(|| user.run(args).ok());
        assert!((MIB..40 * MIB).contains(&rest), "{} sent {rest} bytes more", args[0]);
    };
    interrupt(&ada, &hers, &["put", "notes", "large"], "Sending ");
    interrupt(&bo, &his, &["get", "notes", "large"], "Receiving ");
    let (link, stranger) = (ada.run(["share", "notes", "large"]).ok(), User::new());
    interrupt(&stranger, &hers, &["fetch", &link], "Receiving ");
    assert!([&bo, &stranger].iter().all(|user| fs::read(user.path("large")).unwrap() == content));
    assert_eq!(fs::read_dir(stranger.path("")).unwrap().count(), 1);
}
