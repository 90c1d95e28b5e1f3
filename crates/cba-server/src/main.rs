//! The `cba-server` command.

mod allocator;

fn main() -> std::process::ExitCode {
    allocator::hold_freed_memory();
    cba_server::main()
}
