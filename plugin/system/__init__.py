"""The machine under Mininet: namespaces, processes and Open vSwitch."""
