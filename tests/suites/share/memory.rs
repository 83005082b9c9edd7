//! The memory that a large file takes in each process.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use lofleet_tests::{Broker, ObjectStore, Process, User, samples};

use super::pair;

const MIB: u64 = 1024 * 1024;
const FILE_MIB: u64 = 1024;
const LIMIT_MIB: u64 = 200;

/// The kernel's high-water mark, last read a few milliseconds before the command ended.
fn peak_of(user: &User, args: &[&str]) -> u64 {
    let (mut process, start, mut peak) =
        (Process::spawn(&mut user.command(args)), Instant::now(), 0);
    while process.exit_status().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
        if let Some(line) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
            peak = line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(process.wait().success(), "{}", process.log());
    println!("{}: {} MiB, {:.1?}", args[0], peak / MIB, start.elapsed());
    peak
}

fn digest(user: &User) -> blake3::Hash {
    blake3::Hasher::new().update_reader(File::open(user.path("large")).unwrap()).unwrap().finalize()
}

fn measure(broker: &Broker) {
    let (ada, bo) = pair(broker);
    let mut file = File::create(ada.path("large")).unwrap();
    (0..FILE_MIB).for_each(|_| file.write_all(&samples::bytes(MIB as usize)).unwrap());
    let put = peak_of(&ada, &["put", "notes", "large"]);
    let get = peak_of(&bo, &["get", "notes", "large"]);
    let broker = broker.process.peak_memory_bytes();
    println!("broker: {} MiB", broker / MIB);
    assert_eq!(digest(&bo), digest(&ada));
    for peak in [put, get, broker] {
        assert!((MIB..LIMIT_MIB * MIB).contains(&peak), "{} MiB", peak / MIB);
    }
}

#[test]
#[ignore = "slow"]
fn a_gibibyte_through_a_folder_takes_no_process_past_200_mib() {
    measure(&Broker::start());
}

#[test]
#[ignore = "slow"]
fn a_gibibyte_through_a_bucket_takes_no_process_past_200_mib() {
    let Some(minio) = ObjectStore::minio() else { return };
    measure(&Broker::setup().s3(&minio, &minio.bucket()).start());
}
