//! How much memory the machine, or the container, gives this process, and how much it has taken.

use std::fs;
use std::path::{Path, PathBuf};

/// The rest of the machine is for the kernel's file cache and other programs.
const MACHINE_PERCENT: u64 = 80;
/// Where the system does not say.
const ASSUMED_MACHINE_BYTES: u64 = 8 << 30;

/// Most of the machine, or less if a control group says so.
pub fn default_memory_limit() -> u64 {
    limit_from(|path| fs::read_to_string(path).ok())
}

/// Without the program's code, which the kernel can drop. Only Linux tells.
pub fn resident_bytes() -> Option<usize> {
    bytes_of("RssAnon:", &fs::read_to_string("/proc/self/status").ok()?)?.try_into().ok()
}

fn limit_from(read: impl Fn(&Path) -> Option<String>) -> u64 {
    let machine =
        read("/proc/meminfo".as_ref()).and_then(|text| bytes_of("MemTotal:", &text)).unwrap_or(ASSUMED_MACHINE_BYTES);
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    // An unlimited group says `max`, which is no number.
    let limits = groups.lines().flat_map(limit_files).filter_map(|file| read(&file)?.trim().parse().ok());
    limits.fold(machine / 100 * MACHINE_PERCENT, u64::min)
}

fn bytes_of(label: &str, listing: &str) -> Option<u64> {
    let figure = listing.lines().find_map(|line| line.strip_prefix(label))?;
    figure.trim().strip_suffix(" kB")?.parse::<u64>().ok()?.checked_mul(1024)
}

/// The limits of one line's group and of those above it, in either version of the interface.
fn limit_files(line: &str) -> Vec<PathBuf> {
    let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
        [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
        }
        _ => return Vec::new(),
    };
    Path::new(group.trim_start_matches('/')).ancestors().map(|group| Path::new(root).join(group).join(file)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(files: &[(&str, &str)]) -> u64 {
        let machine = [("/proc/meminfo", "MemTotal:        1000 kB\nMemFree: 1 kB\n")];
        limit_from(|path| files.iter().chain(&machine).find(|(name, _)| path == *name).map(|(_, text)| (*text).into()))
    }

    #[test]
    fn the_tightest_of_the_machine_and_its_groups_is_the_limit() {
        assert_eq!(limit(&[]), 819_200);
        let unified = [
            ("/proc/self/cgroup", "0::/pod/server\n"),
            ("/sys/fs/cgroup/pod/server/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/memory.max", "5000\n"),
        ];
        assert_eq!(limit(&unified), 5000);
        let legacy = [
            ("/proc/self/cgroup", "4:memory:/docker/1\n1:cpu:/\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "7000\n"),
        ];
        assert_eq!(limit(&legacy), 7000);
    }
}
