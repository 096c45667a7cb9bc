package sshagent

// This file decides which software keys a connection gets: the keys added with ssh-add, and those of one
// other agent. The hardware keys do not depend on it; see list.go. The decision is made once for each
// connection, and applies to listing, signing, adding and removing.
//
// hwagent's generated ssh_config points IdentityAgent at hwagent, and so replaces the "original agent" that
// ssh would have used. This file gives that agent's keys back to those who would have had them.
//
// There are four results:
//
//	default        the added keys, and the keys of --upstream if that is set
//	login          the added keys, and the keys of --upstream if that is set, or else of the original agent
//	original only  the original agent's keys, without the added keys or those of --upstream
//	none           no software keys
//
// The first row that matches applies. If Config.SSHFolder is empty, the result is always the default.
//
//	Program  Connection                                                                 Result
//	ssh      a forwarding bind (ssh -A) for a recorded session                          remote host rule
//	ssh      a forwarding bind for an unrecorded session with a Teleport node           none
//	ssh      a forwarding bind for an unrecorded session with any other host            default
//	ssh      a later connection, if the first had a bind (a tunnel, as with ssh -R)     default
//	ssh      a later connection (ssh -A before 8.9), or one whose bind failed           remote host rule
//	ssh      the first connection, with an intent                                       login
//	ssh      the first seen, but its intent may be lost and it may not be a login       none
//	ssh      the first connection, without an intent                                    login, with a guessed intent
//	other    its intent says that it forwards its agent                                 remote host rule
//	other    it has an intent, and the connection is not forwarded                      login
//	other    anything else, such as ssh-add, ssh-keygen or tsh                          default
//
// The remote host rule also takes the first row that matches:
//
//	the intent is uncertain, or may have been lost                                      none
//	ssh would not have forwarded the original agent, or that agent is hwagent           default
//	otherwise                                                                           original only
//
// A guessed intent is trusted less. It is recorded only for a login to a node. If it is uncertain, the remote
// host gets none. Otherwise it never hides the added keys, and the remote host gets the default if --upstream
// is set, or if its bind came through a tunnel.
//
// The inputs come from these places:
//
//   - The program (client.peer) is the process that the kernel reports for the connection.
//   - The binds (client.path) are the session-bind messages that ssh sends from OpenSSH 8.9 on. Each names
//     a host and a session, and says whether the connection is forwarded. forwarding.go verifies them.
//   - The intent (internal/route/intent) says what a process would have done without hwagent: its original
//     agent, whether it would have forwarded that, and its IdentitiesOnly keys. ssh runs `hwagent route` from
//     a Match exec line. That reads those settings from `ssh -G` and ssh's environment, and sends them to this
//     socket before ssh connects (internal/route/intent.go). `hwagent proxy` repeats the intent, and also sends
//     it for printed blocks and for libraries such as Paramiko. It is uncertain if the sender cannot tell which
//     agent ssh would have used. callers.go keeps it in memory, by process. It may have been lost if the process
//     is older than the daemon, or than an entry that was evicted.
//   - A recorded session is a copy of the intent, made when an ssh that forwards an agent lists the keys for
//     its login (recordSession). sessions.go keeps it in a file, by host key and session ID.
//   - A guessed intent takes the original agent from ssh's SSH_AUTH_SOCK, on Linux only (legacy.go).

import (
	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
)

// A keyAccess says which software keys one connection may use.
type keyAccess struct {
	upstream        string // the socket of the agent that gets requests for keys that hwagent lacks, or ""
	isOriginalAgent bool   // true if upstream is the caller's original agent, and false if it is --upstream
	hidesAddedKeys  bool   // true if the keys added with ssh-add are unavailable
	login           caller // the zero value unless the connection is for the caller's own login
}

// hardwareKeysOnly is the result "none" in the tables above. It acts as an original agent without a socket.
var hardwareKeysOnly = keyAccess{isOriginalAgent: true, hidesAddedKeys: true}

// access returns the connection's keyAccess. It is decided at the first valid session bind, or else when it is
// first needed, and never changes afterwards.
func (c *client) access() keyAccess {
	if c.cachedAccess == nil {
		c.cachedAccess = new(c.decideAccess())
	}
	return *c.cachedAccess
}

// defaultAccess gives the added keys and those of --upstream.
func (c *client) defaultAccess() keyAccess { return keyAccess{upstream: c.config.Upstream} }

// decideAccess implements the main table above.
func (c *client) decideAccess() keyAccess {
	if c.config.SSHFolder == "" {
		return c.defaultAccess()
	}
	if !c.peer.Is("ssh") {
		return c.accessForOtherProgram(c.callers.find(c.peer.PID))
	}

	// ssh uses its first connection to log in. Later ones are for the remote host, whatever they claim.
	info, isFirst := c.callers.claimLogin(c.peer.PID, len(c.path.binds) > 0)
	switch {
	case len(c.path.binds) > 0 && c.path.binds[0].forwarding:
		return c.accessForSession(c.path.binds[0])
	case !isFirst && info.login == loginWithBind:
		return c.defaultAccess() // This ssh binds every connection that it forwards, so this one is a tunnel.
	case !isFirst || c.path.isForwarded:
		return c.accessForRemoteHost(info) // Before OpenSSH 8.9, ssh forwards without a bind.
	case info.hasIntent:
		return c.accessForLogin(info)
	case info.IsUncertain && len(c.path.binds) == 0 && !peer.HasBlockingSocket(c.peer.PID):
		// ssh has a blocking socket while it logs in. This one may have logged in before hwagent lost track of it,
		// in which case the connection is for the remote host.
		return hardwareKeysOnly
	}
	guessed := guessCaller(c.peer, c.isOwnSocket)
	guessed.IsUncertain = info.IsUncertain
	return c.accessForLogin(guessed)
}

// accessForOtherProgram decides for any program but ssh. Such a program has an intent only if it reads ssh's
// configuration, as some SSH libraries do. If it also forwards its agent, its logins cannot be told from its
// remote host's requests, so all of them get what the remote host may have.
func (c *client) accessForOtherProgram(info caller) keyAccess {
	if !info.Forwards {
		if c.path.isForwarded {
			return c.defaultAccess()
		}
		return c.accessForLogin(info)
	}
	access := c.accessForRemoteHost(info)
	access.login = info
	return access
}

// accessForSession decides for a connection that ssh forwards in the session of b. It looks up the session and not
// the process, because with ControlPersist the connection comes from a different process than the login did.
func (c *client) accessForSession(b sessionBind) keyAccess {
	info, isKnown := c.sessions.find(b)
	if !isKnown && isIssuedByTeleport(b.hostKey) {
		return hardwareKeysOnly
	}
	// ssh has a blocking socket while it sends a bind of its own. Without one, the bind came through a tunnel.
	if info.IsGuessed && !info.IsUncertain && !peer.HasBlockingSocket(c.peer.PID) {
		return c.defaultAccess()
	}
	return c.accessForRemoteHost(info)
}

// isIssuedByTeleport reports whether hostKey is a Teleport host certificate. It does not consult the tsh home,
// because a logout empties that while sessions continue.
func isIssuedByTeleport(hostKey ssh.PublicKey) bool {
	cert, ok := hostKey.(*ssh.Certificate)
	return ok && cert.Extensions["x-teleport-authority"] != ""
}

// accessForLogin returns the result "login". --upstream takes priority over the original agent.
func (c *client) accessForLogin(info caller) keyAccess {
	if c.config.Upstream != "" || c.isOwnSocket(info.Agent) {
		return keyAccess{upstream: c.config.Upstream, login: info}
	}
	return keyAccess{upstream: info.Agent, isOriginalAgent: true, login: info}
}

// accessForRemoteHost implements the remote host rule.
func (c *client) accessForRemoteHost(info caller) keyAccess {
	upstreamOverrides := c.config.Upstream != "" && info.IsGuessed // The user's setting takes priority over a guess.
	switch {
	case info.IsUncertain:
		return hardwareKeysOnly
	case !info.Forwards || upstreamOverrides || c.isOwnSocket(info.Agent):
		return c.defaultAccess()
	}
	return keyAccess{upstream: info.Agent, isOriginalAgent: true, hidesAddedKeys: !info.IsGuessed}
}

// isOwnSocket reports whether agent is the socket that this client connected to.
func (c *client) isOwnSocket(agent string) bool {
	return socket.Serves(c.address, agent) || system.SameFile(agent, c.address)
}

// recordSession saves the intent of a login that forwards an agent, for accessForSession. A guessed intent is
// saved only if the host is a node.
func (c *client) recordSession(isNode bool) {
	info := c.access().login
	if (info.Forwards || info.ForwardsSocket) && (isNode || !info.IsGuessed) {
		c.sessions.add(c.path.binds[0], info)
	}
}

// addedKeys returns the added keys that the connection may see.
func (c *client) addedKeys() []listEntry {
	if c.access().hidesAddedKeys {
		return nil
	}
	return c.added.list()
}
