package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/knownhosts"
	"hwagent/internal/sshconfig"
)

// largeFile is the size from which a search of hashed names takes noticeable time.
const largeFile = 256 << 10

// isKnownHost reports whether the person's own files vouch for the host, by its key or by
// a CA that is not Teleport's.
func (c *connection) isKnownHost(ctx context.Context) bool {
	name := c.Host
	if c.Port != "22" {
		name = "[" + c.Host + "]:" + c.Port
	}
	name = cmp.Or(c.usual.HostKeyAlias, name)
	for _, path := range slices.Concat(c.usual.UserKnownHosts, c.usual.GlobalKnownHosts) {
		if slices.ContainsFunc(c.linesFor(ctx, name, c.folder.ExpandPath(path)), c.vouches) {
			return true
		}
	}
	return false
}

// linesFor has ssh-keygen search a file, since that also finds a name that is hashed.
// That a large file lacks a name is noted, and holds until the file changes.
func (c *connection) linesFor(ctx context.Context, name, path string) []string {
	info, err := os.Stat(path)
	if err != nil || info.Size() == 0 {
		return nil
	}
	stamp := knownhosts.Stamp(info)
	note := filepath.Join(c.folder.Extras(), "unknown", fmt.Sprintf("%x", sha256.Sum256([]byte(name+" "+path))))
	if noted, err := os.ReadFile(note); err == nil && string(noted) == stamp {
		return nil
	}
	search := exec.CommandContext(ctx, cmp.Or(sshconfig.FindProgram("ssh-keygen"), "ssh-keygen"), "-F", name, "-f", path)
	found, _ := search.Output()
	isAbsent := search.ProcessState.ExitCode() == 1
	if isAbsent && info.Size() > largeFile && stamp != "" {
		_ = sshconfig.Replace(note, stamp, 0o600)
	}
	return strings.Split(string(found), "\n")
}

func (c *connection) vouches(line string) bool {
	fields := strings.Fields(line)
	if len(fields) < 3 || fields[0] == "#" || fields[0] == "@revoked" {
		return false
	}
	if fields[0] != "@cert-authority" || len(fields) < 4 {
		return true
	}
	teleports, _ := os.ReadFile(filepath.Join(c.Cluster.Home, "known_hosts"))
	return !bytes.Contains(teleports, []byte(fields[3]))
}
