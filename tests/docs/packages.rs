//! The crates as they are published.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use crate::support::Process;

/// The path that `target` leads to from `file`, unless that is outside the package.
fn resolve(file: &Path, target: &str) -> Option<PathBuf> {
    let mut path = file.parent()?.to_owned();
    for part in Path::new(target).components() {
        match part {
            Component::ParentDir => path.pop().then_some(())?,
            other => path.push(other),
        }
    }
    Some(path)
}

#[test]
fn each_package_has_the_files_that_its_code_and_its_tests_include() {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut count = 0;
    for folder in fs::read_dir(crates).unwrap().map(|entry| entry.unwrap().path()) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["package", "--list", "--offline", "--allow-dirty"]).current_dir(&folder);
        let listed = Process::spawn(&mut cargo).wait().success();
        let files: BTreeSet<&Path> = listed.lines().map(Path::new).collect();
        for file in files.iter().filter(|file| file.extension() == Some("rs".as_ref())) {
            let code = fs::read_to_string(folder.join(file)).unwrap();
            for start in ["include_str!(\"", "include_bytes!(\"", "#[path = \""] {
                for target in code.split(start).skip(1).filter_map(|rest| rest.split('"').next()) {
                    let is_packaged =
                        resolve(file, target).is_some_and(|path| files.contains(&*path));
                    assert!(is_packaged, "{}: {target}", folder.join(file).display());
                    count += 1;
                }
            }
        }
    }
    assert!(count > 10, "{count}");
}
