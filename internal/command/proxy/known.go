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

// findKnownHost returns where the person's own files vouch for the host, by its key or
// by a CA that is not Teleport's. That shows that they have reached it without Teleport.
func (c *connection) findKnownHost(ctx context.Context) *sshconfig.Place {
	names := []string{cmp.Or(c.usual.HostKeyAlias, c.Host)}
	if c.Port != "22" && c.usual.HostKeyAlias == "" { // ssh also accepts the name without its port
		names = append(names, "["+c.Host+"]:"+c.Port)
	}
	for _, path := range c.knownHostsFiles() {
		for _, name := range names {
			entries := c.search(path, name)
			if i := slices.IndexFunc(entries, c.vouches); i >= 0 {
				return &sshconfig.Place{File: path, Line: entries[i].Line, Text: name}
			}
		}
	}
	if slices.ContainsFunc(c.askKnownHostsCommand(ctx, names[len(names)-1]), c.vouches) {
		return &sshconfig.Place{File: "KnownHostsCommand", Text: c.usual.KnownHostsCommand}
	}
	return nil
}

// knownHostsFiles has the usual file even where a script has told ssh to keep none.
func (c *connection) knownHostsFiles() []string {
	paths := []string{filepath.Join(string(c.folder), "known_hosts")}
	for _, path := range slices.Concat(c.usual.UserKnownHosts, c.usual.GlobalKnownHosts) {
		paths = append(paths, filepath.Clean(c.folder.ExpandPath(path)))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// search notes that a large file lacks a name, which holds until the file changes.
func (c *connection) search(path, name string) []knownhosts.Entry {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	stamp := knownhosts.Stamp(info)
	note := filepath.Join(c.folder.Extras(), "unknown", fmt.Sprintf("%x", sha256.Sum256([]byte(name+" "+path))))
	if noted, err := os.ReadFile(note); err == nil && string(noted) == stamp {
		return nil
	}
	entries := knownhosts.FindName(path, name)
	if len(entries) == 0 && info.Size() > largeFile && stamp != "" {
		_ = sshconfig.Replace(note, stamp, 0o600)
	}
	return entries
}

// askKnownHostsCommand runs that command, which FreeIPA sets, as ssh does before it connects.
func (c *connection) askKnownHostsCommand(ctx context.Context, name string) (entries []knownhosts.Entry) {
	words := sshconfig.Route{Command: c.usual.KnownHostsCommand}.Words()
	if len(words) == 0 {
		return nil
	}
	tokens := strings.NewReplacer("%H", name, "%I", "ORDER", "%t", "NONE", "%K", "NONE", "%f", "NONE")
	for i := range words {
		words[i] = c.expandTokens(tokens.Replace(words[i]))
	}
	printed, err := exec.CommandContext(ctx, words[0], words[1:]...).Output()
	if err != nil && wasInterrupted(ctx) {
		return nil
	}
	for line := range strings.Lines(string(printed)) {
		if entry, ok := knownhosts.Parse(line); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

func (c *connection) vouches(e knownhosts.Entry) bool {
	if e.Marker != "cert-authority" {
		return e.Marker == "" // and not "revoked"
	}
	teleports, _ := os.ReadFile(filepath.Join(c.Cluster.Home, "known_hosts"))
	return !bytes.Contains(teleports, []byte(e.Key))
}
