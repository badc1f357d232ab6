//! The errors that Hyperdrive gives in Postgres's place.

use weir::time::HOUR;

use crate::fakes::{Cluster, MIDNIGHT, get};

#[test]
fn a_read_is_tried_once_more_after_an_error_of_hyperdrives_own() {
    // The errors in store; the read's status, and how many are left. 58030 is Postgres's own I/O error.
    let cases = [(vec!["58000"], (200, 0)), (vec!["58000"; 3], (502, 1)), (vec!["58030"; 2], (502, 1))];
    for (errors, expected) in cases {
        let cluster =
            Cluster::new(1, &[("COLLECTIONS", r#"{"rows": {"query": "QUERY $1"}}"#)], MIDNIGHT + HOUR, 1);
        let table = &cluster.world.postgres;
        table.set("a", Some(7), 0);
        table.errors.replace(errors);
        let status = cluster.send(0, get("/api/records/rows/a")).status;
        assert_eq!((status, table.errors.borrow().len()), expected);
    }
}
