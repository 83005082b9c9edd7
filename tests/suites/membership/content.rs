//! The commands for files and documents.

use std::time::Duration;

use lofleet_apps::docs::Document;
use lofleet_apps::files::{self, Listing, PutError};
use lofleet_client::{FileRef, Progress, Repository, platform};
use rand::RngExt;

use super::history::{Act, Change, Place};
use super::network::{self, BROKERS, Reach};
use super::view::{self, Content, DOCUMENT, View};
use super::world::{FileLink, World};

/// How many names are used again and again. The others are used once, so that no loss is covered up.
const COMMON_NAMES: usize = 3;
const LINK_LIFETIME: Duration = Duration::from_secs(365 * 24 * 60 * 60);

fn change(before: &Content, place: &Place, mark: Option<Vec<u8>>) -> Change {
    Change {
        is_removal: mark.is_none(),
        saw: before.held.get(place).cloned().unwrap_or_default(),
        replaced: before.shown.get(place).copied(),
        expires: None,
        mark: mark.unwrap_or_default(),
    }
}

async fn read_file(repository: &Repository, file: &FileRef) -> Option<Vec<u8>> {
    let (mut content, mut all) = (repository.read_file(file), Vec::new());
    while let Some(bytes) = content.next().await.ok()? {
        all.extend(bytes);
    }
    Some(all)
}

impl World<'_> {
    fn choose_name(&mut self) -> String {
        match self.rng.random_range(0..2 * COMMON_NAMES) {
            common @ ..COMMON_NAMES => format!("common-{common}"),
            _ => format!("once-{}", self.history.facts.len()),
        }
    }

    /// The command line syncs before it writes, and an application need not.
    async fn before_write(&mut self, home: usize) -> Option<Repository> {
        let repository = self.find(home).await?;
        if self.rng.random_bool(0.4) || self.homes[home].memory.last_read.is_empty() {
            self.exchange(home, &repository).await;
        }
        Some(repository)
    }

    pub(super) async fn put(&mut self, home: usize, lifetime: Option<Duration>) -> Option<()> {
        let repository = self.before_write(home).await?;
        let (name, path) = (self.choose_name(), self.root.path().join("file"));
        let content = view::file_content(self.history.facts.len(), self.rng.random_range(1..4));
        std::fs::write(&path, &content).unwrap();
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        file.set_modified(platform::now()).unwrap();

        let before = Content::of_files(&Listing::read(&repository).await.unwrap());
        let mark = blake3::hash(&content).as_bytes().to_vec();
        let expires = lifetime.map(|lifetime| repository.client().now() + lifetime);
        let change = Change { expires, ..change(&before, &Place::File(name.clone()), Some(mark)) };
        let outcome = files::put(&repository, &path, name.parse().ok(), expires).await;
        // The path differs from run to run, and a trace must not.
        let outcome = outcome.map_err(|error| match error {
            PutError::Content { source, .. } => PutError::Commit(source),
            other => other,
        });
        self.send(home, &repository, &format!("puts {name}"), Act::Change(change), outcome).await
    }

    pub(super) async fn remove(&mut self, home: usize) -> Option<()> {
        let repository = self.before_write(home).await?;
        let listing = Listing::read(&repository).await.unwrap();
        let name = &self.choose(listing.entries())?.name;
        let change = change(&Content::of_files(&listing), &Place::File(name.to_string()), None);
        let outcome = files::remove(&repository, &listing, name).await;
        self.send(home, &repository, &format!("removes {name}"), Act::Change(change), outcome).await
    }

    pub(super) async fn edit(&mut self, home: usize, is_removal: bool) -> Option<()> {
        let repository = self.before_write(home).await?;
        let mut document = Document::open(&repository.main(), DOCUMENT).await.unwrap();
        let before = Content::default().with_document(&document);
        let (what, change, outcome) = if is_removal {
            let place @ Place::Key(key) = self.choose(before.shown.keys())? else { return None };
            (format!("unsets {key}"), change(&before, place, None), document.unset(key).await)
        } else {
            let (key, value) = (self.choose_name(), view::value(self.history.facts.len()));
            let change = change(&before, &Place::Key(key.clone()), Some(value.clone().into()));
            (format!("sets {key}"), change, document.set(&key, &value).await)
        };
        self.send(home, &repository, &what, Act::Change(change), outcome).await
    }

    /// Ends a command that changes something.
    pub(super) async fn send<T, E: std::error::Error + 'static>(
        &mut self,
        home: usize,
        repository: &Repository,
        what: &str,
        act: Act,
        outcome: Result<T, E>,
    ) -> Option<()> {
        if self.attempt(home, what, act, outcome).is_some() {
            self.exchange(home, repository).await;
        }
        Some(())
    }

    /// Lists the files and reads the document.
    pub(super) async fn read(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let view = View::of(&repository).await;
        self.check_view(home, &view);
        Some(())
    }

    /// Also downloads every file, and reads it.
    pub(super) async fn sync(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        self.download(home, &repository).await;
        Some(())
    }

    pub(super) async fn download(&mut self, home: usize, repository: &Repository) -> View {
        let downloaded = repository.download_all().await;
        self.say_outcome(home, "downloads", &downloaded);
        let view = View::of(repository).await;
        self.check_view(home, &view);
        let Ok(downloaded) = downloaded else { return view };
        if downloaded.missing_blocks == 0 {
            let memory = &mut self.homes[home].memory;
            memory.whole.extend(&memory.knows.surely);
        }
        for (&id, file) in &view.content.files {
            let content = read_file(repository, file).await;
            self.check_file(home, id, content.as_deref(), view.now);
        }
        view
    }

    pub(super) async fn share(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let content = Content::of_files(&Listing::read(&repository).await.unwrap());
        let (file, content) = self.choose(content.files)?;
        let outcome =
            repository.share(&content, "shared", repository.client().now() + LINK_LIFETIME).await;
        self.say_outcome(home, &format!("makes a link to #{file}"), &outcome);
        let by = self.actor(home);
        self.file_links.extend(outcome.ok().map(|link| FileLink { link, by, file }));
        self.exchange(home, &repository).await;
        Some(())
    }

    pub(super) async fn withdraw_link(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let link = self.choose(repository.links().await.unwrap())?;
        let is_own = link.maker == repository.client().key();
        let outcome = repository.withdraw_link(link.id).await;
        let act = Act::Withdraw { link: link.id, is_own };
        self.send(home, &repository, "withdraws a link", act, outcome).await
    }

    /// An outsider follows a link, by preference one whose maker has been removed.
    pub(super) async fn fetch_link(&mut self) -> Option<()> {
        let all = 0..self.file_links.len();
        let is_stale =
            |it: &usize| !self.history.final_removals(self.file_links[*it].by).is_empty();
        let stale = Vec::from_iter(all.clone().filter(is_stale));
        let index = self.choose(stale).or_else(|| self.choose(all))?;
        let FileLink { link, file, .. } = &self.file_links[index];
        let spool = tempfile::tempfile_in(self.root.path()).unwrap();
        let fetched = link.fetch(spool, None, &Progress::default()).await;
        let content = fetched.and_then(|it| it.collect::<Result<Vec<_>, _>>()).ok();
        let verb = if content.is_some() { "fetches" } else { "cannot fetch" };
        self.report.note(format_args!("an outsider {verb} #{file}"));
        self.network.take_contacts();
        let brokers = match self.network.reach() {
            Reach::Only(broker) => broker..broker + 1,
            _ => 0..BROKERS,
        };
        let brokers = brokers.filter(|&it| link.brokers().any(|url| *url == network::url(it)));
        let brokers = Vec::from_iter(brokers);
        if let Some(content) = content {
            self.check_link(index, &content.concat(), &brokers);
        }
        Some(())
    }
}
