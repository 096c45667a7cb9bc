package login

import (
	"os"
	"path/filepath"

	"hwagent/internal/files"
)

// An editor tries again each minute. So a login that has bothered the person, and has not worked, leaves
// a file. No login starts by itself while that is newer than tsh's profile, which each login writes.

func (r Request) dismissalFile() string {
	return filepath.Join(r.Folder.StateDir(), "logins", r.Cluster.ProxyHost()+".dismissed")
}

func (r Request) noteDismissal() { _ = files.WriteNoSync(r.dismissalFile(), "") }

func (r Request) wasDismissed() bool {
	dismissal, err := os.Stat(r.dismissalFile())
	if err != nil {
		return false
	}
	profile, err := os.Stat(filepath.Join(r.Cluster.Home, r.Cluster.ProxyHost()+".yaml"))
	return err != nil || !profile.ModTime().After(dismissal.ModTime())
}

// forgetDismissal is for a login that has worked. A logout may remove the profile that shows it.
func (r Request) forgetDismissal() { _ = os.Remove(r.dismissalFile()) }
