package login

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/teleport/tshprofile"
)

// Some programs, such as editors, retry a connection every minute. So when a login has interrupted the
// user and has failed, the command that started it is added to a file, and starts no further login.
// The file is ignored once tsh's profile is newer, because every login writes the profile.

const maxDismissals = 100

func (r Request) dismissalFile() string { return r.Folder.LoginDismissals(r.Cluster.ProxyHost()) }

// dismissalKey identifies a request and its retries. For a background program, it is a hash of
// the command line, which may contain secrets and so is not stored itself.
// On a terminal it is the PID, so that a new run of the command prompts again, while one run that makes
// many connections, as Ansible does, prompts only once.
func (r Request) dismissalKey() string {
	if r.SSH.IsInForeground {
		return fmt.Sprint("pid ", r.SSH.Ran.PID)
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(r.SSH.Ran.Line)))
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

func (r Request) recordDismissal() {
	keys := append(r.dismissals(), r.dismissalKey())
	keys = keys[max(0, len(keys)-maxDismissals):]
	_ = files.WriteNoSync(r.dismissalFile(), strings.Join(keys, "\n"))
}

func (r Request) wasDismissed() bool { return slices.Contains(r.dismissals(), r.dismissalKey()) }

// clearDismissals deletes the file after a successful login. Comparing it with the profile is not enough,
// because a later logout may remove the profile.
func (r Request) clearDismissals() { _ = os.Remove(r.dismissalFile()) }
