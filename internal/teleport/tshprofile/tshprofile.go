// Package tshprofile parses the profile that tsh saves for each proxy.
package tshprofile

import (
	"path/filepath"

	"go.yaml.in/yaml/v3"
)

// A Profile has the fields of tsh's profile that hwagent uses.
type Profile struct {
	Address     string `yaml:"web_proxy_addr"`
	User        string `yaml:"user"`
	Cluster     string `yaml:"cluster"`
	Relay       string `yaml:"relay_addr"`
	KeyPolicy   string `yaml:"private_key_policy"`
	PINCacheTTL string `yaml:"piv_pin_cache_ttl"`
}

// Parse parses a profile. If only some fields are invalid, it returns the others with the error.
func Parse(content []byte) (Profile, error) {
	var profile Profile
	err := yaml.Unmarshal(content, &profile)
	return profile, err
}

// Path returns the path of a proxy's profile in a tsh home.
func Path(home, proxyHost string) string { return filepath.Join(home, proxyHost+".yaml") }

// CurrentPath returns the path of the file that names tsh's current proxy.
func CurrentPath(home string) string { return filepath.Join(home, "current-profile") }
