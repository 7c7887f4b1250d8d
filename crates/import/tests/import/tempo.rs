use serde_json::{Value, json};

use crate::{SPAN, TRACE, assert_has, item, read, text};

pub fn batch(name: &str) -> Value {
    json!({
        "resource": {"attributes": [{"key": "service.name", "value": text("shop")}]},
        "scopeSpans": [{"scope": {"name": "shop.chat"}, "spans": [{
            "traceId": "CvdlGRbNQ92ESOshHIAxnA==", "spanId": "APBnqgupArc=", "name": name, "kind": "SPAN_KIND_CLIENT",
            "startTimeUnixNano": "1790000000000000001", "status": {"code": "STATUS_CODE_ERROR"},
        }]}],
    })
}

#[test]
fn every_form_gives_the_same_span() {
    let wanted = item(json!({"batches": [batch("chat")]}));
    assert_has(&wanted, json!({"traceId": TRACE, "spanId": SPAN, "kind": 3, "status": {"code": 2}}));

    let download = json!({"batches": [{
        "resource": batch("chat")["resource"],
        "instrumentationLibrarySpans": [{"instrumentationLibrary": {"name": "shop.chat"}, "spans": [{
            "traceId": TRACE, "spanId": SPAN, "name": "chat", "kind": "SPAN_KIND_CLIENT",
            "startTimeUnixNano": 1_790_000_000_000_000_001_u64, "status": {"code": 2},
        }]}],
    }]});
    let version_2 = json!({"trace": {"resourceSpans": [batch("chat")]}, "metrics": {"inspectedBytes": "1"}});
    for file in [download, version_2, json!({"trace": {"batches": [batch("chat")]}}), json!([batch("chat")])] {
        assert_eq!(item(file), wanted);
    }
}

#[test]
fn a_bad_batch_costs_no_other() {
    let read = read(json!({"batches": [batch("a"), {"scopeSpans": 1}, batch("c")]}));
    assert_eq!((read.names(), read.errors.len()), (vec!["a", "c"], 1));
}
