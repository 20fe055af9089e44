//! Files of version 1, which every later release must restore. They are never to be made again.
//!
//! `early` is a standalone checkpoint of the small guest after 100,000 instructions, and `late` a
//! delta on it after 200,000.

use std::path::Path;

use crate::support::{Check, Scratch};

/// That of the uninterrupted run.
const DIGEST: &str = "8afcd406985559f2559ab4b6368b8562327555e381784d4a36bfd0362e3146eb";

#[test]
fn a_checkpoint_and_a_delta_of_version_1_run_to_the_known_result() {
    let scratch = Scratch::with_empty_cache();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/checkpoint/fixture");
    scratch.host("cp").arg("-r").arg(folder).arg("v1").succeeds();
    scratch.command("checkpoint verify v1/early v1/late").succeeds();
    for name in ["early", "late"] {
        for model in ["embra", "mipsy"] {
            scratch.finishes(&format!("--restore v1/{name} --model {model} --out out"));
            assert_eq!(scratch.stats()["digest"], DIGEST);
        }
    }
}
