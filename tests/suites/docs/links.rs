//! Links between pages, and from the program's messages to pages.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use lofleet_tests::cluster::repository;
use lofleet_tests::tracked;
use regex::Regex;

fn without_code_blocks(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    Regex::new(r"(?ms)^ *```.*?^ *```").unwrap().replace_all(&text, "").into()
}

/// As GitHub makes them from headings.
fn anchors(page: &Path) -> BTreeSet<String> {
    let anchor = |line: &str| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    without_code_blocks(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

/// Each with the file that it leads to, if it leads anywhere. Those to other hosts are left out.
fn links(page: &Path) -> Vec<(String, Option<PathBuf>)> {
    let text = without_code_blocks(page);
    let text = Regex::new("`[^`\n]*`").unwrap().replace_all(&text, "code");
    let link = Regex::new(r"\]\(([^)]*)\)").unwrap();
    let all = link.captures_iter(&text).map(|found| found[1].to_owned());
    let local = all.filter(|link| !link.starts_with("https://"));
    local.map(|link| (link.clone(), follow(page, &link))).collect()
}

fn follow(page: &Path, link: &str) -> Option<PathBuf> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.with_file_name("").join(file) };
    let target = target.canonicalize().ok()?;
    (anchor.is_empty() || anchors(&target).contains(anchor)).then_some(target)
}

#[test]
fn a_missing_file_or_heading_is_a_broken_link() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("a.md");
    let text = "# The `one`'s title\n```\n# comment\n[x](code.md)\n```\n\
                [a](#the-ones-title) [b](a.md) [`c`](b.md) [d](a.md#comment)";
    fs::write(&page, text).unwrap();
    let broken = links(&page).into_iter().filter(|it| it.1.is_none()).map(|it| it.0);
    assert_eq!(Vec::from_iter(broken), ["b.md", "a.md#comment"]);
}

#[test]
fn every_link_leads_somewhere_and_the_readme_leads_to_every_page() {
    let (root, mut broken) = (repository().canonicalize().unwrap(), Vec::new());
    for page in tracked("*.md") {
        let dead = links(&root.join(&page)).into_iter().filter(|it| it.1.is_none());
        broken.extend(dead.map(|(link, _)| format!("{page}: {link}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");

    let listed = Vec::from_iter(links(&root.join("README.md")).into_iter().flat_map(|it| it.1));
    for page in tracked("docs/*.md") {
        assert!(listed.contains(&root.join(&page)), "the README does not list {page}");
    }
}

#[test]
fn the_pages_that_messages_and_comments_name_exist() {
    let (name, mut seen) = (Regex::new(r"\bdocs/[a-z/-]+\.md(#[a-z0-9-]+)?").unwrap(), 0);
    let files = ["*.rs", "*.yaml", "*.txt", "*.py", "*.js"].map(tracked).concat();
    for file in files.iter().filter(|file| !file.starts_with("tests/")) {
        for found in name.find_iter(&fs::read_to_string(repository().join(file)).unwrap()) {
            let target = follow(&repository().join("README.md"), found.as_str());
            assert!(target.is_some(), "{file} names {}", found.as_str());
            seen += 1;
        }
    }
    assert!(seen > 0);
}
