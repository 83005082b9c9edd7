//! A shared to-do list. Make and share a repository named `todo` with `lofleet repo`, and then:
//!
//! ```sh
//! cargo run --example todo -- HOME add "Water the beans"
//! cargo run --example todo -- HOME done "Water the beans"
//! cargo run --example todo -- HOME
//! ```

use std::collections::BTreeMap;
use std::error::Error;

use lofleet_client::{Change, Client};

/// Each change is `+` or `-` and an item. The latest for an item wins, in any order of arrival.
fn open_items(mut changes: Vec<Change>) -> Vec<String> {
    changes.sort_by_key(|change| (change.time, change.id));
    let mut items = BTreeMap::new();
    for Change { ops, .. } in changes {
        items.insert(String::from_utf8_lossy(&ops[1..]).into_owned(), ops[0] == b'+');
    }
    items.into_iter().filter_map(|(item, is_open)| is_open.then_some(item)).collect()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let client = Client::open(args.first().ok_or("usage: todo HOME [add|done ITEM]")?).await?;
    let repository = client.repository("todo").await?;
    let list = repository.main().validated_by(|change| match change.ops[..] {
        [b'+' | b'-', _, ..] => Ok(()),
        _ => Err("an item cannot be empty".into()),
    });

    match &args[1..] {
        [] => {}
        [verb, item] if verb == "add" => _ = list.writer().commit(format!("+{item}"), &[]).await?,
        [verb, item] if verb == "done" => _ = list.writer().commit(format!("-{item}"), &[]).await?,
        _ => return Err("usage: todo HOME [add|done ITEM]".into()),
    }
    match repository.sync().await {
        Err(error) if error.is_temporary() => eprintln!("Offline; changes will be sent later"),
        outcome => _ = outcome?,
    }
    for item in open_items(list.history().await?.list) {
        println!("[ ] {}", item.escape_debug());
    }
    Ok(())
}
