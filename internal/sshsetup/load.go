package sshsetup

import (
	"cmp"
	"os"

	"hwagent/certs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/teleport"
)

// Load returns the user's folder and its stored state. If the state names no socket or no tsh, as
// before an installation, Load fills in the defaults. HWAGENT_SSH_SOCKET takes priority over the
// stored socket.
func Load() (Folder, State, error) {
	folder, err := DefaultFolder()
	if err != nil {
		return "", State{}, err
	}
	state, _ := folder.State()
	defaultSocket, _ := socket.DefaultAgentPath()
	state.Socket = cmp.Or(os.Getenv("HWAGENT_SSH_SOCKET"), state.Socket, defaultSocket)
	state.Tsh = cmp.Or(state.Tsh, "tsh")
	return folder, state, nil
}

// WithLatestLogins returns the state with the clusters of the logins in the default tsh homes added.
// The agent may not have written those into the stored state yet.
func (s State) WithLatestLogins() State {
	logins, _ := certs.NewStore(certs.DefaultHomes()...).Logins()
	s.Clusters = teleport.MergeLogins(logins, s.Clusters)
	return s
}
