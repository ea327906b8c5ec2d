//! `jbodadm simulate`.

use std::fs;
use std::path::Path;
use std::process::Command;

use jbod_tests::{fails, program, reference_dir, repository, succeeds};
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
