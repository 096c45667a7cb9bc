package tsh

import (
	"os"
	"strings"

	"hwagent/internal/teleport/tshprofile"
)

// Profile returns a proxy's profile. It is empty if there is none, as after a logout.
func (p Program) Profile(proxyHost string) tshprofile.Profile {
	content, _ := os.ReadFile(tshprofile.Path(p.Home, proxyHost))
	profile, _ := tshprofile.Parse(content)
	return profile
}

// CurrentProxy returns the host of the one that tsh goes to if it is given none, or "".
func (p Program) CurrentProxy() string {
	content, _ := os.ReadFile(tshprofile.CurrentPath(p.Home))
	return strings.TrimSpace(string(content))
}

// KeepCurrentProxy is for a login that the person has not typed. tsh makes the proxy of every login
// its current one, and restore undoes that.
func (p Program) KeepCurrentProxy(proxyHost string) (restore func()) {
	path := tshprofile.CurrentPath(p.Home)
	before, _ := os.ReadFile(path)
	return func() {
		now, _ := os.ReadFile(path)
		hasMoved := strings.TrimSpace(string(now)) == proxyHost && string(now) != string(before)
		if hasMoved && len(before) > 0 {
			_ = os.WriteFile(path, before, 0o600)
		}
	}
}
