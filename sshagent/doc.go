// Package sshagent serves the ssh-agent protocol. It offers the hardware keys of a [pivagent.Agent], keys
// that clients add with ssh-add, and the keys of one other agent.
//
// # Which keys a connection gets
//
// While the agent is locked with `ssh-add -x`, a connection gets no keys. Otherwise it gets keys from up
// to three sources.
//
// Hardware keys go to every connection, except to a forwarded one under `--forwarding deny`. A login to a
// node of a known cluster is offered that cluster's certificate, and a login to any other host at most the
// current certificate. A client that names no host is offered all of the current users' unexpired
// certificates. Each is also offered bare keys, which are the same keys without a certificate.
//
// Software keys are the added keys and the other agent's keys. The other agent is either
// [Config.Upstream], or the original agent: the one that ssh would have used if hwagent's generated
// ssh_config had not replaced it. The aim is that a host gets no software key that it would not have had
// without hwagent:
//
//   - ssh's own login gets the added keys, and the keys of Upstream if that is set or else those of the
//     original agent. If the user set IdentitiesOnly, only the configured keys and tsh's are listed.
//   - A remote host to which ssh would have forwarded the original agent gets that agent's keys, and
//     neither the added keys nor Upstream's.
//   - A remote host gets no software keys if hwagent cannot tell which agent ssh would have forwarded.
//   - Every other connection gets the added keys and Upstream's. That covers ssh-add, tunnels, a user who
//     forwards hwagent's socket on purpose, and all connections if [Config.SSHFolder] is empty.
//
// access.go decides the software keys, and starts with the complete table and the source of each input.
// list.go adds the hardware keys and builds the list.
//
// A connection counts as forwarded if ssh says so in a session bind (OpenSSH's session-bind@openssh.com
// message), or if a bind fails. It also does if the connecting program is sshd, cannot be identified, is a
// tsh that forwards an agent or relays a bind, or is an ssh that asks to sign something other than a login.
//
// # Files
//
//   - server.go accepts connections, and client.go dispatches their messages.
//   - forwarding.go verifies session binds and detects forwarding.
//   - access.go decides which software keys a connection gets. Its inputs are kept by callers.go for each
//     process and by sessions.go for each SSH session. legacy.go guesses them for old ssh_config blocks.
//   - list.go answers list requests, in the order that order.go defines.
//   - sign.go answers signature requests. nonssh.go recognizes data that a hardware key must not sign.
//     signeddata.go and hostname.go describe a request for prompts and the log.
//   - keyring.go holds the added keys, upstream.go relays to the other agent, and lock.go implements
//     `ssh-add -x`.
package sshagent
