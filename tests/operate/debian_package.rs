//! The Debian package.

use crate::support::*;

/// It runs in namespaces of its own, where all that it changes of the system goes to memory.
const INSTALL_AND_ASK: &str = r#"
set -eu
mount -t tmpfs tmpfs layers
for top in etc usr var; do
    mkdir "layers/$top" "layers/$top.work"
    mount -t overlay overlay -o "lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work" "/$top"
done
mount -t tmpfs tmpfs /run
ip link set lo up
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

dpkg --no-triggers --path-include='/usr/share/*' --install wetink_*.deb
ls /usr/share/man/man1/wetink-serve.1.gz /usr/share/bash-completion/completions/wetink
command=$(sed -n 's/^ExecStart=//p' /lib/systemd/system/wetink.service)
setpriv --reuid wetink --regid wetink --init-groups \
    --inh-caps +net_bind_service --ambient-caps +net_bind_service $command &
until wetink health --config /etc/wetink/wetink.toml; do kill -0 $!; sleep 0.1; done
wetink keys ds --config /etc/wetink/wetink.toml --trust-anchor >anchor
delv @127.0.0.1 -a anchor +root=example.com nope.example.com
kill $!
wait

dpkg --no-triggers --purge wetink
test ! -e /etc/wetink/wetink.toml
stat -c 'the keys stay with %U' /var/lib/wetink/keys/example.com
"#;

#[test]
#[ignore = "needs root, dpkg-dev and delv"]
fn the_package_installs_a_server_that_signs_and_a_purge_keeps_its_keys() {
    assert_root();
    let folder = Folder::new();
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/../../debian-package/build");
    folder.run("env", &format!("DPKG_DEB_COMPRESSOR_TYPE=none {build} {WETINK} .")).success();
    folder.write("layers/mount-point", "");
    folder.write("script", INSTALL_AND_ASK);
    let flags = "--mount --net --pid --mount-proc --kill-child";
    let printed = folder.run("unshare", &format!("{flags} sh script")).success();
    assert_contains(&printed, &["negative response, fully validated", "the keys stay with wetink"]);
}
