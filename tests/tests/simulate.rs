//! `jbodadm simulate`, and the advice that is measured against it.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use buffer_cache::{Advisor, Policy};
use jbod_tests::{Mount, fails, has_fuse, noise, program, reference_dir, repository, succeeds};
use serde_json::Value;

fn simulate(trace: &Path, flags: &str) -> Command {
    let mut command = program("jbodadm");
    command.arg("simulate").arg(trace).args(flags.split(' '));
    command
}

fn results(trace: &Path, flags: &str) -> Vec<Value> {
    let report = succeeds(simulate(trace, flags).arg("--json"));
    let mut report: Value = serde_json::from_str(&report).unwrap();
    serde_json::from_value(report["results"].take()).unwrap()
}

#[test]
fn a_real_disks_trace_gives_the_known_hits() {
    let Some(folder) = reference_dir() else {
        return;
    };
    let trace = folder.join("cloudphysics-blocks.txt");
    let results = results(&trace, "--blocks 4900,490 --policy lru,fbr:0.60:0.25");
    let hits: Vec<_> = results.iter().map(|result| &result["hits"]).collect();
    assert_eq!(hits, [18_457, 22_217, 19_739, 24_520]);
    assert_eq!(results[3]["policy"], "fbr:0.60:0.25");
}

#[test]
fn a_tester_trace_gives_the_hit_rate_that_tester_prints() {
    let trace = repository().join("traces/linear-input");
    for result in results(&trace, "--blocks 20") {
        let mut tester = program("tester");
        tester.args(["--local", "-s", "20", "--policy"]);
        tester.arg(result["policy"].as_str().unwrap());
        let report = tester.arg("-w").arg(&trace).output().unwrap().stderr;
        let rate = format!("{:5.1}%\n", 100.0 * result["hit_ratio"].as_f64().unwrap());
        assert!(report.ends_with(rate.as_bytes()), "{result}");
    }
}

#[test]
fn the_table_and_the_plot_show_each_policy_at_each_size() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, plot) = (folder.path().join("a&b"), folder.path().join("hits.svg"));
    fs::write(&trace, "1\r\n2\r\n1\r\n3\r\n1").unwrap();
    let table = succeeds(simulate(&trace, "--blocks 1,2 --policy lru,fifo --plot").arg(&plot));
    let words = |row: &str| row.split_whitespace().collect::<Vec<_>>().join(" ");
    let rows: Vec<_> = table.lines().skip(1).map(words).collect();
    let expected = [
        "lru 1 0 5 0.0000",
        "lru 2 2 3 0.4000",
        "fifo 1 0 5 0.0000",
        "fifo 2 1 4 0.2000",
    ];
    assert_eq!(rows, expected);
    let svg = fs::read_to_string(plot).unwrap();
    assert_eq!(svg.matches("<circle").count(), 4);
    assert!(svg.contains("a&amp;b") && svg.contains(">fifo<"));
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, words) in [
        ("", "is empty"),
        ("MOUNT\n", "touches no block"),
        ("1\n2.5\n", "line 2: \"2.5\": not a block number"),
        ("MOUNT\nREAD 0 99999999999 0\n", "line 2: "),
    ] {
        fs::write(&file, text).unwrap();
        let message = fails(&mut simulate(file.path(), "--blocks 8"));
        assert!(message.contains(words), "{message}");
    }
}

/// Requires each estimate, of a policy at a size in blocks, to be within 0.03 of its simulation.
#[track_caller]
fn assert_close(simulated: &[Value], estimates: impl Iterator<Item = (String, u64, f64)>) -> f64 {
    let errors = Vec::from_iter(estimates.map(|(policy, blocks, estimate)| {
        let same = |it: &&Value| it["policy"] == policy && it["blocks"] == blocks;
        let exact = simulated.iter().find(same).unwrap()["hit_ratio"]
            .as_f64()
            .unwrap();
        let error = (estimate - exact).abs();
        assert!(
            error <= 0.03,
            "{policy}, {blocks} blocks: {estimate} for {exact}"
        );
        error
    }));
    assert_eq!(errors.len(), 24);
    errors.into_iter().fold(0.0, f64::max)
}

/// What a block of 4 KiB takes of the budget.
const CHARGE: u64 = 4096 + 448;

fn around(blocks: u64) -> String {
    let sizes = [1, 2, 4, 8, 16, 32].map(|quarters| (blocks * quarters / 4).to_string());
    format!("--blocks {}", sizes.join(","))
}

#[test]
fn advice_on_a_real_disks_trace_is_close_to_its_simulation() {
    let Some(folder) = reference_dir() else {
        return;
    };
    let trace = folder.join("cloudphysics-blocks.txt");
    let text = fs::read_to_string(&trace).unwrap();
    let numbers = Vec::from_iter(text.lines().map(|line| line.parse::<u64>().unwrap()));
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for blocks in [2048, 4900, 492, 15_000].into_iter().take(scale) {
        let (simulated, mut worst) = (results(&trace, &around(blocks)), 0.0f64);
        // Each file has another sample.
        for file in 0..2 * scale as u64 {
            let advisor = Advisor::new(blocks * CHARGE, Policy::default());
            for at in numbers.iter().map(|number| number * 4096) {
                advisor.read(file, at..at + 1, 4096, u64::MAX);
            }
            let estimates = advisor.estimates().1.into_iter();
            let estimates =
                estimates.map(|it| (it.policy.to_string(), it.bytes / CHARGE, it.hit_ratio));
            worst = worst.max(assert_close(&simulated, estimates));
        }
        println!("at {blocks} blocks, the largest error is {worst:.4}");
    }
}

#[test]
fn a_mounts_advice_on_a_loop_is_close_to_its_simulation_and_works_when_followed() {
    if !has_fuse() {
        return;
    }
    const LOOP: u64 = 3072;
    let folder = tempfile::tempdir().unwrap();
    let numbers = || (0..2).flat_map(|_| 0..LOOP);
    let trace = folder.path().join("trace");
    fs::write(
        &trace,
        String::from_iter(numbers().map(|it| format!("{it}\n"))),
    )
    .unwrap();
    fs::write(folder.path().join("file"), noise(1, LOOP as usize * 4096)).unwrap();
    let run = |flags: &str| {
        let flags = format!("--block-size 4K {flags}");
        let mount = Mount::start(folder.path(), &Vec::from_iter(flags.split(' ')));
        let ask = |flags: &[&str]| {
            succeeds(
                program("cachefs")
                    .args(["stats", "--advise"])
                    .args(flags)
                    .arg(mount.root()),
            )
        };
        assert!(ask(&[]).starts_with("Too little"));
        let file = fs::File::open(mount.path("file")).unwrap();
        numbers().for_each(|it| file.read_exact_at(&mut [0; 4096], it * 4096).unwrap());
        let advice: Value = serde_json::from_str(&ask(&["--json"])).unwrap();
        assert!(ask(&[]).contains(advice["recommendation"].as_str().unwrap()));
        (advice, mount.fetched() as u64 / 4096)
    };
    let (advice, fetched) = run(&format!("--cache-size {}", 512 * CHARGE));
    assert!(fetched > LOOP * 3 / 2, "{fetched}");
    let estimates = advice["estimates"].as_array().unwrap().iter().map(|it| {
        let (policy, size) = (
            it["policy"].as_str().unwrap(),
            it["size_bytes"].as_u64().unwrap(),
        );
        (
            policy.into(),
            size / CHARGE,
            it["hit_ratio"].as_f64().unwrap(),
        )
    });
    let worst = assert_close(&results(&trace, &around(512)), estimates);
    println!("the largest error is {worst:.4}");

    let said = advice["recommendation"].as_str().unwrap();
    let flags = said
        .strip_prefix("Mount with ")
        .and_then(|it| it.split(':').next());
    assert_eq!(run(flags.expect(said)).1, LOOP);
}
