//! iBench's format.

use std::io::ErrorKind;
use std::net::TcpListener;

use super::{answers, script_of};
use crate::support::{Sandbox, code_blocks};

const IMPORT: &str = "IMPORT IBENCH 'export/scenario.xml'";

fn relation(name: &str, attributes: &[&str], key: &str) -> String {
    let attribute = |name| format!("<Attr><Name>{name}</Name><DataType>TEXT</DataType></Attr>");
    let attributes: String = attributes.iter().map(attribute).collect();
    format!("<Relation name=\"{name}\">{attributes}{key}</Relation>")
}

/// `person` is both a source and a target.
fn scenario() -> String {
    let person = relation("person", &["Name", "firm"], "");
    let lonely = relation("lonely", &["row_number"], "");
    let firm = relation(
        "Firm-List",
        &["id", "title"],
        "<PrimaryKey><Attr>id</Attr></PrimaryKey>",
    );
    let tag = relation("tag", &["short", "long", "other"], "");
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<any:MappingScenario xmlns:any="org/vagabond/xmlmodel"><Schemas>
<SourceSchema>{person}{lonely}</SourceSchema>
<TargetSchema>{person}{firm}{tag}
<ForeignKey><From tableref="person"><Attr>firm</Attr></From><To tableref="Firm-List"><Attr>id</Attr></To></ForeignKey>
<FD id="one firm" tableref="person"><From><Attr>Name</Attr></From><To><Attr>firm</Attr></To></FD>
</TargetSchema></Schemas><Mappings>
<Mapping id="M0"><Foreach><Atom tableref="person"><Var>a</Var><Var>b</Var></Atom></Foreach>
<Exists><Atom tableref="person"><Var>a</Var><SKFunction skname="SK0"><Var>b</Var></SKFunction></Atom></Exists></Mapping>
<Mapping id="M1"><Foreach><Atom tableref="person"><Constant>Ann</Constant><Var>b</Var></Atom></Foreach>
<Exists><Atom tableref="Firm-List"><SKFunction skname="SK0"><Var>b</Var></SKFunction>
<Function fname="concat"><Var>b</Var><Constant> &amp; O'Co</Constant></Function></Atom></Exists></Mapping>
<Mapping id="M2"><Foreach><Atom tableref="person"><Var>a</Var><Var>A</Var></Atom></Foreach>
<Exists><Atom tableref="tag"><Function fname="extract"><Var>a</Var><Constant>1</Constant><Constant>2</Constant></Function>
<SKFunction skname="SK1"><SKFunction skname="SK0"><Var>A</Var></SKFunction></SKFunction><Var>n-1</Var></Atom></Exists></Mapping>
<Mapping id="M3"><Exists><Atom tableref="Firm-List"><Constant>0</Constant><Constant>none</Constant></Atom></Exists></Mapping>
</Mappings>
<Data><InstanceFile name="person"><Path>/elsewhere</Path><FileName>people.txt</FileName><ColumnDelim>|</ColumnDelim></InstanceFile></Data>
</any:MappingScenario>"#
    )
}

fn export(xml: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("export/scenario.xml", xml);
    sandbox.write(
        "export/people.txt",
        "1|Ann|Acme\n2|Bob|Acme\n3|Cyd|\n4|Cyd|\n",
    );
    sandbox
}

const EMPLOYERS: &str = "CERTAIN q(?n, ?t) <- person(?n, ?f), \"Firm-List\"(?f, ?t)";

#[test]
fn every_kind_of_term_and_dependency_is_imported() {
    let sandbox = export(&scenario());
    let script = script_of(&sandbox, IMPORT);
    for setup in [
        format!("{IMPORT}; CHASE; VERIFY"),
        format!("{script} CHASE"),
    ] {
        let ask = |query| answers(&sandbox, &setup, query);
        assert_eq!(ask(EMPLOYERS), ["Ann,Acme & O'Co", "Bob,Acme & O'Co"]);
        assert_eq!(ask("SELECT count(*) FROM \"Firm-List\""), ["3"]);
        // The row number is no part of a firing, so Cyd's two rows fire once.
        assert_eq!(ask("SELECT short FROM tag"), ["nn", "ob", "yd"]);
    }
}

#[test]
fn data_is_sought_in_the_given_folder_and_then_beside_the_document() {
    let sandbox = export(&scenario());
    sandbox.write("other/lonely.csv", "1|x\n");
    let setup = format!("{IMPORT} DATA 'other'");
    assert_eq!(answers(&sandbox, &setup, "SELECT * FROM lonely"), ["x"]);
    assert_eq!(
        answers(&sandbox, &setup, "SELECT * FROM source_person").len(),
        4
    );
    sandbox
        .sql("COPY (SELECT 1, 'Di', 'Bolt') TO 'other/people.parquet'")
        .success();
    assert_eq!(
        answers(&sandbox, &setup, "SELECT * FROM source_person"),
        ["Di,Bolt"]
    );
}

#[test]
fn what_is_unsupported_is_refused_by_name_and_line() {
    let nested = format!("{}<Mappings>", "<a b='/>'>".repeat(100_000));
    for (from, to, expected) in [
        ("\"concat\"", "\"reverse\"", "xml:12: the function reverse"),
        ("TEXT", "POINT", "xml:3: the type POINT"),
        (
            "<FD id",
            "<Check/><FD id",
            "xml:6: <Check> in <TargetSchema>",
        ),
        ("<Var>n-1</Var>", "<Query/>", "xml:15: <Query> in <Atom>"),
        ("<Var>n-1</Var>", "", "xml:14: tag has 3 attributes"),
        (
            "<Atom tableref=\"tag\"",
            "<Atom tableref=\"tags\"",
            "xml:14: the <TargetSchema> has no relation tags",
        ),
        (
            "<Attr>firm</Attr>",
            "<Attr>form</Attr>",
            "xml:5: person has no attribute form",
        ),
        (
            "<Data>",
            "<Data><Instance/>",
            "xml:18: <Instance> in <Data>",
        ),
        ("</Mappings>", "", "not valid XML"),
        ("<Mappings>", &nested, "xml:7: elements are nested"),
    ] {
        let failure = export(&scenario().replacen(from, to, 1))
            .sql(IMPORT)
            .failure(1);
        assert!(failure.contains(expected), "{failure}");
    }
}

#[test]
fn entities_are_never_resolved_and_no_connection_is_made() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();

    let sandbox = export("");
    sandbox.write("private.txt", "confidential");
    let file = format!("file://{}", sandbox.path("private.txt").display());
    for address in [file, format!("http://127.0.0.1:{port}/")] {
        let doctype = format!("?><!DOCTYPE d [<!ENTITY e SYSTEM \"{address}\">]>");
        let xml = scenario()
            .replacen("?>", &doctype, 1)
            .replace("none", "&e;");
        sandbox.write("export/scenario.xml", xml);
        let failure = sandbox.sql(IMPORT).failure(1);
        assert!(
            failure.contains("DOCTYPE") && !failure.contains("confidential"),
            "{failure}"
        );
    }
    let connection =
        format!("<ConnectionInfo><Host>127.0.0.1</Host><Port>{port}</Port></ConnectionInfo><Data>");
    sandbox.write(
        "export/scenario.xml",
        scenario().replace("<Data>", &connection),
    );
    sandbox.sql(IMPORT).success();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn the_documented_statements_run() {
    let sandbox = export(&scenario());
    let command = &code_blocks("docs/benchmarks.md", "sh")[0];
    let script = command.split('"').nth(1).unwrap();
    assert!(sandbox.run(&["-c", script]).success().contains("Firm-List"));
    let example = code_blocks("docs/benchmarks.md", "sql").concat();
    let output = sandbox.sql(&example).success();
    assert!(
        output.contains("Ann,Bob") && output.contains(",ok,"),
        "{output}"
    );
}
