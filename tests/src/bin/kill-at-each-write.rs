//! `kill-at-each-write PORT SERVER_PORT PROGRAM...` runs a program behind a plain HTTP relay on
//! loopback. Each write that the program sends is carried out, but instead of the answer it gets
//! SIGKILL, and is started again. The writes are printed.

// This is test code, where a panic is how to fail.
#![allow(clippy::unwrap_used)]

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{OnceLock, mpsc};
use std::thread;

static HAS_WRITTEN: AtomicBool = AtomicBool::new(false);

fn main() {
    let args = Vec::from_iter(std::env::args().skip(1));
    let [port, server_port] = [0, 1].map(|index| args[index].parse::<u16>().unwrap());
    let (listener, (tell, writes)) =
        (TcpListener::bind(("127.0.0.1", port)).unwrap(), mpsc::channel());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (server, tell) =
                (TcpStream::connect(("127.0.0.1", server_port)).unwrap(), tell.clone());
            thread::spawn(move || relay(&client, &server, &tell));
        }
    });
    loop {
        let mut program =
            Command::new("setpriv").args(["--pdeathsig", "KILL"]).args(&args[2..]).spawn().unwrap();
        let write: String = writes.recv().unwrap();
        program.kill().and(program.wait()).unwrap();
        println!("killed after {write}");
        HAS_WRITTEN.store(false, SeqCst);
    }
}

fn relay(client: &TcpStream, server: &TcpStream, tell: &mpsc::Sender<String>) {
    let write = OnceLock::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            pump(server, client, |_| {
                write.get().inspect(|&line| tell.send(String::clone(line)).unwrap()).is_none()
            });
        });
        pump(client, server, |bytes| {
            let text = String::from_utf8_lossy(bytes);
            let is_write =
                ["POST /", "PUT /", "PATCH /", "DELETE /"].iter().any(|it| text.starts_with(it));
            !is_write
                || !HAS_WRITTEN.swap(true, SeqCst)
                    && write.set(text.split('?').next().unwrap().into()).is_ok()
        });
        // An answer to the one write must still be waited for.
        if write.get().is_none() {
            let _ = server.shutdown(Shutdown::Both);
        }
    });
}

/// Copies until `passes` says no, and then swallows the rest.
fn pump(mut from: &TcpStream, mut to: &TcpStream, passes: impl Fn(&[u8]) -> bool) {
    let (mut buffer, mut is_open) = (vec![0; 65536], true);
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        is_open = is_open && passes(&buffer[..count]) && to.write_all(&buffer[..count]).is_ok();
    }
}
