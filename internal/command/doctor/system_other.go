//go:build !windows

package doctor

import "hwagent/internal/platform/system"

// checkPlatform has nothing to check, because outside Windows every SSH client can use SSH_AUTH_SOCK.
func (e *examiner) checkPlatform() {}

// isAgentSocket reports whether ssh reaches hwagent with this value of SSH_AUTH_SOCK.
func (e *examiner) isAgentSocket(authSock string) bool { return system.SameFile(authSock, e.SSHSocket) }
