package sshconfig

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Own is what the person's file says about hosts that it names in full. Our blocks
// come first, and would else win over it.
type Own struct {
	Routed []string    // those with a ProxyJump or ProxyCommand, which we leave alone
	Ports  [][2]string // host and port
}

var portNumber = regexp.MustCompile(`^\d{1,5}$`)

// Own reads the person's file, but not those that it includes.
func (f Folder) Own() (own Own) {
	content, _ := os.ReadFile(f.Config())
	var hosts []string
	for line := range strings.Lines(strings.TrimPrefix(string(content), bom)) {
		line, _, _ = strings.Cut(line, "#")
		words := strings.FieldsFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '=' || r == '"' })
		if len(words) < 2 {
			continue
		}
		switch strings.ToLower(words[0]) {
		case "host":
			hosts = slices.DeleteFunc(words[1:], func(name string) bool { return !hostName.MatchString(name) })
		case "match":
			hosts = nil
		case "proxyjump", "proxycommand":
			own.Routed = append(own.Routed, hosts...)
		case "port":
			for _, host := range hosts {
				if portNumber.MatchString(words[1]) {
					own.Ports = append(own.Ports, [2]string{host, words[1]})
				}
			}
		}
	}
	return own
}
