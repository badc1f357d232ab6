//! `weir-bindgen INPUT FOLDER` does what wasm-bindgen does with the options in `scripts/lib/bindgen.js`.
//! That program's own crate also builds a test runner, with a web server and TLS, and takes twice as long.

use std::error::Error;

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let [input, folder] = &arguments[..] else { return Err("usage: weir-bindgen INPUT FOLDER".into()) };
    Bindgen::new()
        .input_path(input)
        .module(true)?
        .out_name("index")
        .typescript(false)
        .omit_default_module_path(false)
        .reset_state_function(true)
        .force_enable_abort_handler(true)
        .generate(folder)?;
    Ok(())
}
