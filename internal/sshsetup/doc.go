// Package sshsetup generates hwagent's files in ~/.ssh, and keeps them up to date.
//
// The generated files decide nothing. They make ssh run `hwagent route` for the names that may be
// nodes. Those names follow from the clusters and from the user's own files.
//
// To find out who writes a file, and under which lock, see the table in paths.go.
//
//	paths.go       every path under ~/.ssh that hwagent writes
//	state.go       what hwagent remembers, in the comments at the top of hwagent.conf
//	load.go        loading that state for a command, with defaults
//	settings.go    the programs and the socket that the generated files name
//	render.go      the content of the generated files
//	filter.go      the names for which ssh runs `hwagent route`
//	cafile.go      the known_hosts file for clients that cannot run `hwagent verify-host`
//	completion.go  the node names that shells complete
//	quote.go       quoting for ssh and for the shell
//	write.go       writing the generated files, under the setup lock
//	updater.go     the agent's loop that rewrites them when something changes
//	damage.go      detecting damaged files
//	include.go     adding and removing the Include line in the user's configuration
//	edit.go        editing that file without losing another program's changes
//	check.go       whether ssh reads and uses the generated files
//	hostblocks.go  plain Host blocks, for Paramiko and for printing
//	printed.go     the blocks that `hwagent ssh-config` prints
//	legacy.go      the formats and caches of earlier releases
package sshsetup
