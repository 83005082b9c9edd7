//! Runs `git`, and other short programs, within a time and a size.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::time::timeout;

use crate::failure::{Failure, quoted};

/// A program that has written this much is ended, and what it has written counts.
pub(crate) const MAX_OUTPUT_BYTES: usize = 32 * 1024 * 1024;
const DEADLINE: Duration = Duration::from_secs(300);
const MAX_ERROR_BYTES: u64 = 4096;
/// A small pack can unpack to any size.
#[cfg(target_os = "linux")]
const MAX_MEMORY_BYTES: u64 = 2 * 1024 * 1024 * 1024;

/// Heeds no configuration but the repository's own.
pub(crate) async fn git(repo: &Path, args: &[&str], input: &[u8]) -> Result<Vec<u8>, Failure> {
    let mut command = Command::new("git");
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_NO_REPLACE_OBJECTS", "1");
    run("git", command.env("GIT_DIR", repo).args(args), input).await
}

pub(crate) async fn version() -> Result<String, Failure> {
    Ok(quoted(&String::from_utf8_lossy(
        &run("git", Command::new("git").arg("version"), &[]).await?,
    )))
}

async fn start_of(output: Option<impl AsyncRead + Unpin>) -> Vec<u8> {
    let mut start = Vec::new();
    if let Some(mut output) = output {
        let _ = (&mut output).take(MAX_ERROR_BYTES).read_to_end(&mut start).await;
        let _ = tokio::io::copy(&mut output, &mut tokio::io::sink()).await;
    }
    start
}

pub(crate) async fn run(
    program: &'static str,
    command: &mut Command,
    input: &[u8],
) -> Result<Vec<u8>, Failure> {
    let unusable = |source| Failure::Program { program, source };
    // Git fails if the folder in which the gateway was started has been deleted.
    command.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.kill_on_drop(true).spawn().map_err(unusable)?;
    #[cfg(target_os = "linux")]
    if let Some(id) = child.id().and_then(|id| rustix::process::Pid::from_raw(id as i32)) {
        let most = Some(MAX_MEMORY_BYTES);
        let limit = rustix::process::Rlimit { current: most, maximum: most };
        // It fails if the child has ended, or has a lower limit.
        let _ = rustix::process::prlimit(Some(id), rustix::process::Resource::Data, limit);
    }
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let feeding = async {
        if let Some(mut stdin) = stdin {
            // One that stops reading says why.
            let _ = stdin.write_all(input).await;
        }
    };
    let mut output = Vec::new();
    let reading = async {
        if let Some(stdout) = stdout {
            stdout.take(MAX_OUTPUT_BYTES as u64).read_to_end(&mut output).await?;
        }
        match output.len() {
            MAX_OUTPUT_BYTES => child.kill().await.map(|()| true),
            _ => child.wait().await.map(|status| status.success()),
        }
    };
    let all = timeout(DEADLINE, async { tokio::join!(feeding, start_of(stderr), reading) }).await;
    let late = |_| Failure::Failed { program, said: "it takes too long".into() };
    let ((), errors, is_good) = all.map_err(late)?;
    if is_good.map_err(unusable)? {
        return Ok(output);
    }
    let said = String::from_utf8_lossy(if errors.is_empty() { &output } else { &errors });
    Err(Failure::Failed { program, said: quoted(&said) })
}
