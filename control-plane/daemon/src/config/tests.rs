use super::*;

/// A valid config in format version 1.
const CLEAN: &str = r#"format-version = 1
iface = ["wlan0", "eth1"]  # both
address = "10.42.0.7/16"
protocol = "dir"
salvage = false
max-routes = 8_000
grace = 7.5
announce = [
    "192.168.7.0/24",
    "2001:db8:7::/64",
]
uplink-check = "ping -c1 'Up.Example'"
key-file = "mesh.key"
metrics = true
verbose = true
"#;

fn line_of(text: &str) -> Result<String> {
    let words: Vec<_> = parse(text, Path::new("/etc/xdpmesh"))?.into_values().flatten().collect();
    Ok(words.iter().map(|word| quoted(word.to_str().unwrap())).collect::<Vec<_>>().join(" "))
}

#[test]
fn each_key_becomes_its_flag() {
    let expected = "--address=10.42.0.7/16 --announce=192.168.7.0/24 --announce=2001:db8:7::/64 --grace=7.5 \
        --iface=wlan0 --iface=eth1 --key-file=/etc/xdpmesh/mesh.key --max-routes=8000 --metrics --protocol=dir \
        --salvage=off '--uplink-check=ping -c1 '\\''Up.Example'\\''' --verbose";
    assert_eq!(line_of(CLEAN).unwrap(), expected);
    assert_eq!(line_of("verbose = false\nmetrics = false\nstatic = []").unwrap(), "");
}

#[test]
fn a_mark_line_endings_and_letter_case_change_nothing() {
    let shouting = CLEAN.replace("max-routes", "MAX_ROUTES").replace("address", "Address").replace("true", "True");
    for text in [format!("\u{feff}{CLEAN}"), CLEAN.replace('\n', "\r\n"), CLEAN.replace('\n', "\r"), shouting] {
        assert_eq!(line_of(&text).unwrap(), line_of(CLEAN).unwrap());
    }
    assert!(line_of("protocol = 'DIR'\nxdp = 'Generic'\nannounce = '2001:DB8::/32'\naccept = 'None'").is_ok());
}

#[test]
fn a_fault_names_its_line() {
    for (text, fault) in [
        ("\n\nanounce = '::/0'", "line 3: unknown key \"anounce\"; the nearest valid key is announce"),
        ("interface = 'wlan0'", "the nearest valid key is iface"),
        ("keyfile = 'a'", "the nearest valid key is key-file"),
        ("channel = 6", "unknown key \"channel\"; the keys are the flags of"),
        ("gateway = true", "unknown key \"gateway\"; the keys are the flags of"),
        ("max-hops = 9", "unknown key \"max-hops\"; the keys are the flags of"),
        ("config = 'other.toml'", "line 1: unknown key"),
        ("xdp = 'tc'\r\nXDP = 'tc'", "line 2: XDP is set on line 1 already"),
        ("announce = [\n'::/0',\n'10.1.0.1/16']", "line 3: invalid value '10.1.0.1/16'"),
        ("\naddress = 10.42.0.7/16", "line 2: "),
        ("iface = wlan0", "text and addresses need quotes"),
        ("protocol = ['dos', 'dir']", "line 1: protocol takes one value"),
        ("protocol = true", "line 1: protocol: it takes a value"),
        ("verbose = 'yes'", "it is true or false"),
        ("[router]\niface = 'wlan0'", "line 1: router: the file has no sections"),
        ("later = 1\nformat_version = 2", "line 2: this release reads only format-version 1"),
    ] {
        let error = format!("{:#}", line_of(text).unwrap_err());
        assert!(error.contains(fault), "{text}: {error}");
    }
}

#[test]
fn the_packaged_config_shows_every_key_with_a_value_that_works() {
    let packaged = include_str!("../../../../packaging/xdpmesh.toml");
    let lines =
        packaged.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    let text = lines.collect::<Vec<_>>().join("\n");
    let mut shown: Vec<_> = file::parse(&text).unwrap().into_iter().map(|entry| entry.key).collect();
    let command = run_command();
    let mut keys: Vec<_> = command.get_arguments().filter(|arg| is_key(arg)).filter_map(Arg::get_long).collect();
    keys.push(VERSION_KEY);
    shown.sort();
    keys.sort();
    assert_eq!(shown, keys);
    line_of(&text).unwrap();
}

proptest::proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn any_text_gives_flags_or_an_error_with_a_line(text in "((iface|grace|verbose|\\PC{0,5}) ?= ?[\\[\"']{0,2}\\PC{0,6}[\\]\"']{0,2}\r?\n){0,3}") {
        let error = line_of(&text).err().map(|error| format!("{error:#}"));
        proptest::prop_assert!(error.is_none_or(|error| error.starts_with("line ")));
    }
}
