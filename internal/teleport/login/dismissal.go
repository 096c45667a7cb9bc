package login

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/teleport/tshprofile"
)

// An editor tries again every minute. So when a login has interrupted the user and has not worked, the
// command that started it is added to a file, and starts no further login. The file stops counting
// once tsh's profile is newer, because every login writes the profile.

const maxDismissals = 100

func (r Request) dismissalFile() string { return r.Folder.LoginDismissals(r.Cluster.ProxyHost()) }

// dismissalKey is the same for a request and its repeats. On a terminal, only one run of a command
// repeats itself, as Ansible does for each host. A new run is always asked.
func (r Request) dismissalKey() string {
	if r.SSH.IsInForeground {
		return fmt.Sprint("pid ", r.SSH.Ran.PID)
	}
	return strconv.Quote(r.SSH.Ran.Line)
}

func (r Request) dismissals() []string {
	file, err := os.Stat(r.dismissalFile())
	if err != nil {
		return nil
	}
	profile, err := os.Stat(tshprofile.Path(r.Cluster.Home, r.Cluster.ProxyHost()))
	if err == nil && profile.ModTime().After(file.ModTime()) {
		return nil
	}
	return strings.Split(files.Read(r.dismissalFile()), "\n")
}

func (r Request) noteDismissal() {
	keys := append(r.dismissals(), r.dismissalKey())
	keys = keys[max(0, len(keys)-maxDismissals):]
	_ = files.WriteNoSync(r.dismissalFile(), strings.Join(keys, "\n"))
}

func (r Request) wasDismissed() bool { return slices.Contains(r.dismissals(), r.dismissalKey()) }

// forgetDismissal is for a login that has worked. A logout may remove the profile that shows it.
func (r Request) forgetDismissal() { _ = os.Remove(r.dismissalFile()) }
