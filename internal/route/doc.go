// Package route decides whether ssh reaches a host through Teleport, and verifies the nodes that it reaches.
// It writes no file and connects to no remote host.
//
// # Does this host go through Teleport?
//
// Decide, in decide.go, is the whole rule. A connection gets there in these steps:
//
//  1. A generated Match line makes ssh run `hwagent route` for each name that may be a node. Other
//     names are left alone (internal/sshsetup/filter.go).
//  2. Look runs `ssh -G` to learn what ssh would do without hwagent, and finds the host's cluster and node.
//  3. Host.Facts collects the inputs of Decide.
//  4. Host.Verdict calls Decide. If the result is Unlisted, it may refresh the node list and decide again.
//  5. Answer says yes if the verdict uses Teleport, and ssh then connects through `hwagent proxy`.
//     Answer says no whenever it cannot tell.
//
// If the user's own ProxyCommand runs tsh, Answer says yes to a separate Match line, which only supplies the agent.
//
// Others apply the same rule. `hwagent proxy` calls Host.Verdict for a block that names its cluster, and
// for a caller that is not OpenSSH. `hwagent doctor` and Conflicts call Decide, so they refresh nothing.
// The one exception is a block that `hwagent ssh-config` has printed and the user has pasted into their
// own files. It sends every name that it matches through Teleport (internal/command/proxy/late_routing.go).
//
// # How is a node verified?
//
// Every node must present a host certificate from a CA that tsh's known_hosts has for its cluster, or for
// the root of a leaf. Who checks the certificate depends on the client:
//
//   - OpenSSH 8.7 and later, except on Windows, runs `hwagent verify-host` as its KnownHostsCommand.
//     That is VerifyHost, and the rule is in package hostcert.
//   - Any other client checks by itself, against the generated CA file (internal/sshsetup/cafile.go).
//   - With a printed block, ssh checks by itself, against tsh's known_hosts and a leaf's RootCAFile.
//
// The Match line for the user's own tsh command, and the blocks for Paramiko, leave verification as the user has set it up.
//
// # Files
//
//	decide.go      the rule and its verdicts
//	match.go       the answer to a Match line, and the messages for the user
//	host.go        ssh's settings for a host, and its cluster and node
//	facts.go       the inputs of the rule
//	knownhosts.go  the inputs that come from known_hosts
//	caller.go      the program that is connecting, and its command line
//	conflict.go    listed nodes that the user's own files keep away from Teleport
//	intent.go      the message that tells the agent which agent ssh would have used
//	verify.go      hwagent verify-host
//	printed.go     the recognition of a printed block
package route
