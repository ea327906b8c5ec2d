//! Writes the files of `traces/` again: `cargo run --example make-traces`.

mod generator;

fn main() -> std::io::Result<()> {
    for (name, content) in generator::files() {
        std::fs::write(jbod_tests::repository().join("traces").join(name), content)?;
    }
    Ok(())
}
