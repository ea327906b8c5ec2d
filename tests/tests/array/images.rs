//! `import` and `export`: holes, pipes, and images that must not pass for whole.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use jbod_tests::{Process, Signal, noise, succeeds};
use mdadm_client::Address;

use crate::{MIB, Site, open};

#[test]
fn a_huge_sparse_image_stays_sparse_through_a_mirror_and_a_replacement() {
    let site = Site::start(0, "", &[]);
    let (image, far) = (File::create(site.path("big.img")).unwrap(), 700 << 30);
    image.write_all_at(b"far out", far).unwrap();
    let name = "mirror:local:a,local:b";
    succeeds(&mut site.jbodadm(["create", name, "--size", "1T"]));
    site.import(name, &noise(1, MIB));
    succeeds(&mut site.jbodadm(["import", name, "big.img"]));
    succeeds(&mut site.jbodadm(["replace", name, "local:a", "local:c"]));
    succeeds(&mut site.jbodadm(["export", "mirror:local:c", "out.img", "--degraded"]));

    let (copy, mut found) = (File::open(site.path("out.img")).unwrap(), [0; 7]);
    copy.read_exact_at(&mut found, far).unwrap();
    assert_eq!(&found, b"far out");
    assert_eq!(copy.metadata().unwrap().len(), (1 << 40) - (1 << 20));
    for file in ["out.img", "c/data-000"] {
        assert!(
            fs::metadata(site.path(file)).unwrap().blocks() * 512 < MIB as u64,
            "{file}"
        );
    }
}

#[test]
fn images_go_through_pipes_and_a_reader_may_leave_early() {
    let site = Site::start(0, "", &[]);
    succeeds(&mut site.jbodadm(["create", "local:v", "--size", "8M"]));
    let mut bytes = [vec![0; 2 * MIB], noise(1, 5000)].concat();
    fs::write(site.path("in.img"), &bytes).unwrap();
    let input = File::open(site.path("in.img")).unwrap();
    succeeds(site.jbodadm(["import", "local:v", "-"]).stdin(input));
    bytes.resize(8 * MIB, 0);
    let mut export = site.jbodadm(["export", "local:v", "-"]);
    assert!(export.output().unwrap().stdout == bytes);

    for file in ["-", "/dev/stdout"] {
        let output = site.unread(["export", "local:v", file]).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}

#[test]
fn an_export_fails_if_a_writer_came_and_went_meanwhile() {
    let site = Site::start(2, "1M", &[]);
    succeeds(&mut site.jbodadm(["create", "local:v", "--size", "4M"]));
    for name in ["local:v".into(), site.create_mirror(&[0, 1])] {
        site.import(&name, &noise(1, MIB));
        let mut export = site.jbodadm(["export", &name, "-"]);
        let export = export.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut export = export.spawn().unwrap();
        // It has begun, and now waits for room in the pipe.
        let image = export.stdout.as_mut().unwrap();
        image.read_exact(&mut [0]).unwrap();
        site.import(&name, &noise(2, MIB));
        let output = export.wait_with_output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.contains("during the export"),
            "{said}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_export_leaves_no_file_behind() {
    let site = Site::start(1, "64M", &["--latency", "read=500ms"]);
    let device = open(&site.url(0)).await.device();
    for chunk in 0..256 {
        device
            .write(Address(chunk << 22), "x".into())
            .await
            .unwrap();
    }
    device.close().await.unwrap();
    fs::create_dir(site.path("backups")).unwrap();
    let files = || fs::read_dir(site.path("backups")).unwrap().count();
    let mut export = Process::start(&mut site.jbodadm(["export", &site.url(0), "backups/new"]));
    export.wait_for("it has begun a file", |_| files() == 1);
    assert_eq!(export.stop(Signal::INT).code(), Some(1));
    assert_eq!(files(), 0, "{}", export.log());
}
