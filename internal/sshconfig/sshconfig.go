// Package sshconfig writes the OpenSSH configuration for Teleport logins. Names
// from a tsh home are quoted for ssh and for the shell, or else refused.
package sshconfig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"unicode"

	"hwagent/certs"
	"hwagent/internal/text"
)

// hostName has nothing that ssh would read as a pattern or an option.
var hostName = regexp.MustCompile(`^[\pL\pN_][\pL\pM\pN_.-]*$`)

// Render returns a block for each cluster that has a login with a hardware key,
// and why any was left out. Of several logins to a cluster, the first unexpired wins.
func Render(logins []certs.Login, socket, tsh string) (config string, skipped []error) {
	var chosen []certs.Login
	for _, l := range logins {
		i := slices.IndexFunc(chosen, func(c certs.Login) bool { return c.Cluster == l.Cluster })
		if l.Hardware == nil || (i >= 0 && (l.Expired() || !chosen[i].Expired())) {
			continue
		}
		switch err := check(l, socket, tsh); {
		case err != nil:
			skipped = append(skipped, fmt.Errorf("skipping cluster %q: %w", text.Clean(l.Cluster), err))
		case i >= 0:
			chosen[i] = l
		default:
			chosen = append(chosen, l)
		}
	}
	var blocks []string
	for _, l := range chosen {
		blocks = append(blocks, block(l, chosen, socket, tsh))
	}
	if len(blocks) == 0 {
		return "", skipped
	}
	// The first newline ends the last line of a file that this is appended to.
	return "\n# From `hwagent ssh-config`. ssh takes the first value it finds, so keep this above other Host blocks.\n" +
		strings.Join(blocks, "\n") + "\n# Lines below this one apply to all hosts again.\nMatch all\n", skipped
}

func check(l certs.Login, socket, tsh string) error {
	if !hostName.MatchString(l.Cluster) || !hostName.MatchString(l.Proxy) {
		return errors.New("its name or its proxy's cannot be part of a host name")
	}
	for _, s := range []string{l.Path, l.ProxyAddr, socket, tsh} {
		if strings.Contains(s, "${") || strings.ContainsFunc(s, unicode.IsControl) || (runtime.GOOS == "windows" && strings.Contains(s, `"`)) {
			return fmt.Errorf("an SSH configuration cannot hold %q", text.Clean(s))
		}
	}
	return nil
}

func block(l certs.Login, all []certs.Login, socket, tsh string) string {
	// ssh adds up the identities of all blocks that match, so keep a cluster
	// inside this one's name out.
	hosts := "*." + l.Cluster + " !" + l.Proxy
	for _, other := range all {
		if strings.HasSuffix(other.Cluster, "."+l.Cluster) {
			hosts += " !*." + other.Cluster
		}
	}
	command := []string{tsh, "proxy", "ssh", "--cluster=" + l.Cluster, "--proxy=" + cmp.Or(l.ProxyAddr, l.Proxy), "--user=" + l.User}
	note := ""
	if home, _ := os.UserHomeDir(); l.Home != filepath.Join(home, ".tsh") {
		if runtime.GOOS == "windows" {
			note = "    # Set TELEPORT_HOME to " + l.Home + " before running ssh.\n"
		} else {
			command = append([]string{"env", "TELEPORT_HOME=" + l.Home}, command...)
		}
	}
	for i, word := range command {
		command[i] = shellWord(strings.ReplaceAll(word, "%", "%%"))
	}
	// With the certificate as the identity file, ssh offers it and nothing else.
	return fmt.Sprintf("Host %s\n%s    Port 3022\n    IdentityAgent %s\n    IdentitiesOnly yes\n    IdentityFile %s\n"+
		"    UserKnownHostsFile %s\n    ProxyCommand %s %s\n",
		hosts, note, path(socket), path(l.Path), path(filepath.Join(l.Home, "known_hosts")), strings.Join(command, " "), shellWord("%r@%h:%p"))
}

func path(s string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%").Replace(filepath.ToSlash(s)) + `"`
}

func shellWord(s string) string {
	if runtime.GOOS == "windows" {
		return `"` + s + `"`
	}
	if strings.Contains(s, `\`) { // fish reads a backslash even inside single quotes
		parts := strings.Split(s, `\`)
		for i, part := range parts {
			parts[i] = text.ShellWord(part)
		}
		return strings.Join(parts, `\\`)
	}
	return text.ShellWord(s)
}
