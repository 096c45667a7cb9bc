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

// CurrentProxy returns the host of the proxy that tsh uses when it is given none, or "".
func (p Program) CurrentProxy() string {
	content, _ := os.ReadFile(tshprofile.CurrentPath(p.Home))
	return strings.TrimSpace(string(content))
}

// KeepCurrentProxy records tsh's current proxy, and returns a function that restores it. tsh makes the proxy of
// every login its current one, which the user does not expect from a login that ssh has started.
func (p Program) KeepCurrentProxy(proxyHost string) (restore func()) {
	path := tshprofile.CurrentPath(p.Home)
	before, _ := os.ReadFile(path)
	return func() {
		now, _ := os.ReadFile(path)
		hasChanged := strings.TrimSpace(string(now)) == proxyHost && string(now) != string(before)
		if hasChanged && len(before) > 0 {
			_ = os.WriteFile(path, before, 0o600)
		}
	}
}
