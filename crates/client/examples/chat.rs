//! A live chat in a repository: it commits each line that is typed, and prints each that arrives.
//!
//! ```sh
//! cargo run --example chat -- HOME REPOSITORY
//! ```

use std::error::Error;

use lofleet_client::{Client, Position, Update};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, home, name] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: chat HOME REPOSITORY".into());
    };
    let room = Client::open(home).await?.repository(name).await?.main();
    let (mut watch, mut typed) = (room.watch(Position::START), BufReader::new(stdin()).lines());
    loop {
        tokio::select! {
            line = typed.next_line() => match line? {
                Some(line) => _ = room.writer().commit(line, &[]).await?,
                None => return Ok(room.repository().sync().await.map(drop)?),
            },
            update = watch.next() => match update? {
                Update::Change(change) => {
                    println!("{:.8}: {}", change.author, String::from_utf8_lossy(&change.ops).escape_debug());
                }
                Update::StartOver => println!("-- The history has changed, and now reads:"),
                Update::Offline(error) => eprintln!("-- {error}"),
                _ => {}
            },
        }
    }
}
