//! A router from a config file, and the commands that need no router.

use std::fs;
use std::process::Command;

use anyhow::Result;
use xdpmesh_lab::{Mesh, MeshOptions, Workdir, output_of, router_binary, unique_name};

use crate::hosts::{prefixes_of, wait_for_prefix};
use crate::support::{assert_fails_in_one_line, ping, topology};

fn xdpmesh(words: &str) -> Command {
    let mut command = Command::new(router_binary().unwrap());
    command.args(words.split(' '));
    command
}

#[test]
fn a_router_runs_from_a_file_and_a_flag_replaces_its_key() -> Result<()> {
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:2"), &MeshOptions::default())?;
    let file = mesh.workdir().path().join("a router.toml");
    fs::write(mesh.workdir().path().join("mesh.key"), "a-key-that-is-not-guessed")?;
    let text =
        "\u{feff}Iface = 'nothing0'\r\nPROTOCOL = 'Dir'\r\nkey_file = 'mesh.key'\r\nannounce = ['172.16.0.0/12']\r\n";
    fs::write(&file, text)?;
    let config = format!("--config={}", file.display());
    mesh.start_router(1, &[&config])?;
    mesh.start_router(2, &[&config, "--announce=fd00::/8"])?;
    ping(mesh.node(1)?, mesh.node(2)?, 1)?;
    let status = mesh.node(1)?.status()?;
    assert_eq!((&*status.protocol, status.keys, status.interfaces.len()), ("dir", 1, 1));
    // A ping does not wait for announcements, which are sent after a random delay.
    wait_for_prefix(mesh.node(1)?, "fd00::/8 2:announced")?;
    assert_eq!(prefixes_of(mesh.node(1)?)?, ["172.16.0.0/12 1:announced", "fd00::/8 2:announced"]);
    Ok(())
}

#[test]
fn check_config_gives_the_flags_or_the_fault() -> Result<()> {
    let folder = Workdir::create(&unique_name("test"))?;
    let file = folder.path().join("xdpmesh.toml");
    let clean = "iface = 'wlan0'\naddress = '10.42.0.7/16'\n";
    let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [clean.as_bytes(), &utf16] {
        fs::write(&file, bytes)?;
        let output = output_of(xdpmesh("check-config").arg(&file), "")?;
        assert!(output.ends_with("\nxdpmesh run --address=10.42.0.7/16 --iface=wlan0\n"), "{output}");
    }
    for (text, fault) in [
        ("", "xdpmesh.toml: it must set iface and address"),
        (
            &format!("{clean}protocl = 'dos'"),
            "xdpmesh.toml: line 3: unknown key \"protocl\"; the nearest valid key is protocol",
        ),
        (&format!("{clean}announce = '10.42.1.0/24'"), "in the mesh's own prefix"),
        (&format!("{clean}key-file = 'absent'"), "cannot use the key file"),
    ] {
        fs::write(&file, text)?;
        assert_fails_in_one_line(xdpmesh("check-config").arg(&file), fault);
        assert_fails_in_one_line(xdpmesh("run --config").arg(&file), fault);
    }
    assert_fails_in_one_line(&mut xdpmesh("run --config /absent.toml"), "cannot read the config /absent.toml");
    Ok(())
}

#[test]
fn bash_completes_a_flag_and_the_man_page_has_it() -> Result<()> {
    let script = output_of(&mut xdpmesh("completions bash"), "")?;
    let ask = "COMP_WORDS=(xdpmesh run --ann); COMP_CWORD=2; _xdpmesh xdpmesh --ann run; echo ${COMPREPLY[@]}";
    assert_eq!(output_of(&mut Command::new("bash"), &(script + ask))?, "--announce\n");
    let page = output_of(&mut xdpmesh("man"), "")?;
    assert!(
        [".TH XDPMESH 8", ".SH \"xdpmesh run\"", r"\-\-uplink\-check"].iter().all(|part| page.contains(part)),
        "{page}"
    );
    Ok(())
}
