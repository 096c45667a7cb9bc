package tsh

import (
	"os"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A Profile is what tsh has saved for a proxy, as far as a renewal would lose it.
type Profile struct {
	Address string `yaml:"web_proxy_addr"`
	User    string `yaml:"user"`
	Relay   string `yaml:"relay_addr"`
}

// Profile is empty for a proxy that has none, as after a logout.
func (p Program) Profile(proxyHost string) (profile Profile) {
	content, _ := os.ReadFile(filepath.Join(p.Home, proxyHost+".yaml"))
	_ = yaml.Unmarshal(content, &profile)
	return profile
}

// CurrentProxy returns the host of the one that tsh goes to if it is given none, or "".
func (p Program) CurrentProxy() string {
	content, _ := os.ReadFile(filepath.Join(p.Home, "current-profile"))
	return strings.TrimSpace(string(content))
}

// KeepCurrentProxy is for a login that the person has not typed. tsh makes the proxy of every login
// its current one, and restore undoes that.
func (p Program) KeepCurrentProxy(proxyHost string) (restore func()) {
	path := filepath.Join(p.Home, "current-profile")
	before, _ := os.ReadFile(path)
	return func() {
		now, _ := os.ReadFile(path)
		hasMoved := strings.TrimSpace(string(now)) == proxyHost && string(now) != string(before)
		if hasMoved && len(before) > 0 {
			_ = os.WriteFile(path, before, 0o600)
		}
	}
}
