//! What is refused of a directory, and that a refusal changes nothing.

use std::fs;

use jbod_enclosure::{Enclosure, Error, Geometry, Observer, OpenOptions};

use crate::{create, patch, reopen, writer};

#[tokio::test]
async fn a_directory_in_use_is_refused_by_its_holders_name_and_can_be_observed() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 4096).await.unwrap();
    let us = jbod_enclosure::process_name();
    assert!(matches!(reopen(directory.path()).await, Err(Error::InUse(holder)) if holder == us));
    let observer = Observer::open(directory.path()).await.unwrap();
    assert_eq!(observer.status().await.unwrap().writer, Some(us));
    enclosure.close().await.unwrap();
    assert_eq!(observer.status().await.unwrap().writer, None);
}

#[tokio::test]
async fn the_generation_and_the_identity_outlive_a_crash() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 4096).await.unwrap();
    let (identity, first) = (enclosure.identity(), writer(&enclosure).await.generation());
    let second = writer(&enclosure).await.generation();
    drop(enclosure);
    let enclosure = reopen(directory.path()).await.unwrap();
    assert_eq!(enclosure.identity(), identity);
    assert!(matches!(
        enclosure.acquire("old", Some(first)).await,
        Err(Error::Fenced)
    ));
    enclosure.acquire("new", Some(second)).await.unwrap();
}

#[tokio::test]
async fn another_geometry_and_a_newer_version_are_refused() {
    let directory = tempfile::tempdir().unwrap();
    create(directory.path(), 2, 4096).await.unwrap();
    for (disks, disk_size, fits) in [
        (Some(2), None, true),
        (Some(3), None, false),
        (None, Some(256), false),
    ] {
        let mut options = OpenOptions::default();
        (options.disks, options.disk_size) = (disks, disk_size);
        let refusal = Enclosure::open(directory.path(), &options).await.err();
        assert_eq!(!matches!(refusal, Some(Error::OtherGeometry(_))), fits);
    }
    patch(directory.path(), "enclosure", 8, &[2]);
    assert!(matches!(
        reopen(directory.path()).await,
        Err(Error::NewerVersion(2))
    ));
}

#[tokio::test]
async fn a_directory_of_other_files_is_left_alone() {
    for name in ["thesis.tex", "live"] {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join(name), "mine").unwrap();
        assert!(matches!(
            create(directory.path(), 1, 4096).await,
            Err(Error::Foreign(_))
        ));
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
        assert!(matches!(
            reopen(&directory.path().join("new")).await,
            Err(Error::Missing)
        ));
    }
}

#[tokio::test]
async fn disks_that_have_lost_a_file_are_never_made_anew() {
    for name in ["enclosure", "checksums", "data-000"] {
        let directory = tempfile::tempdir().unwrap();
        writer(&create(directory.path(), 1, 4096).await.unwrap())
            .await
            .write(0, "x".into())
            .await
            .unwrap();
        fs::remove_file(directory.path().join(name)).unwrap();
        assert!(
            matches!(create(directory.path(), 1, 4096).await, Err(Error::Corrupt(lost)) if lost == name)
        );
    }
}

#[tokio::test]
async fn a_creation_that_was_cut_off_is_done_again() {
    let directory = tempfile::tempdir().unwrap();
    create(directory.path(), 1, 1 << 20).await.unwrap();
    fs::rename(
        directory.path().join("enclosure"),
        directory.path().join("enclosure.new"),
    )
    .unwrap();
    assert_eq!(
        create(directory.path(), 2, 4096)
            .await
            .unwrap()
            .geometry()
            .size(),
        8192
    );
}

#[test]
fn impossible_geometries_are_refused() {
    for (disks, disk_size) in [
        (0, 256),
        (4097, 256),
        (1, 0),
        (1, 1000),
        (16, 17 << 40),
        (2, 1 << 63),
    ] {
        assert!(
            Geometry::new(disks, disk_size).is_err(),
            "{disks} x {disk_size}"
        );
    }
}

#[tokio::test]
async fn a_file_in_place_of_the_directory_is_refused_with_the_way_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for refusal in [
        create(file.path(), 1, 4096).await.err(),
        Observer::open(file.path()).await.err(),
    ] {
        let message = refusal.unwrap().to_string();
        assert!(
            message.ends_with("; name a directory, not a file"),
            "{message}"
        );
    }
}
