//go:build !windows

package doctor

import "hwagent/internal/platform/system"

// system has nothing to add where every SSH client follows SSH_AUTH_SOCK.
func (e *exam) system() {}

// reaches reports whether ssh finds the agent with this SSH_AUTH_SOCK.
func (e *exam) reaches(authSock string) bool { return system.SameFile(authSock, e.SSHSocket) }
