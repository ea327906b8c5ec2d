//! The outcome of a simulation, as a table or as JSON.

use serde_json::json;

pub struct Report {
    /// Never 0.
    pub accesses: u64,
    /// The cache's sizes in blocks, ascending.
    pub sizes: Vec<u64>,
    pub curves: Vec<Curve>,
}

pub struct Curve {
    pub policy: String,
    /// The hits at each size.
    pub hits: Vec<u64>,
}

impl Report {
    pub fn ratio(&self, hits: u64) -> f64 {
        hits as f64 / self.accesses as f64
    }

    pub fn table(&self) -> String {
        let names = self.curves.iter().map(|curve| curve.policy.len());
        let width = names.fold("policy".len(), usize::max);
        let mut table = format!(
            "{:width$} {:>10} {:>12} {:>12}  hit ratio",
            "policy", "blocks", "hits", "misses"
        );
        for (policy, blocks, hits) in self.rows() {
            let (misses, ratio) = (self.accesses - hits, self.ratio(hits));
            table += &format!("\n{policy:width$} {blocks:10} {hits:12} {misses:12} {ratio:10.4}");
        }
        table
    }

    pub fn json(&self) -> String {
        let results = self.rows().map(|(policy, blocks, hits)| {
            json!({
                "policy": policy,
                "blocks": blocks,
                "hits": hits,
                "misses": self.accesses - hits,
                "hit_ratio": self.ratio(hits),
            })
        });
        let results: Vec<_> = results.collect();
        let report = json!({ "accesses": self.accesses, "results": results });
        format!("{report:#}")
    }

    /// Each policy's name, with each size and its hits.
    fn rows(&self) -> impl Iterator<Item = (&str, u64, u64)> {
        self.curves.iter().flat_map(|curve| {
            let points = self.sizes.iter().zip(&curve.hits);
            points.map(|(&blocks, &hits)| (curve.policy.as_str(), blocks, hits))
        })
    }
}
