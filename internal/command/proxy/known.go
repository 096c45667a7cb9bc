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
	"strconv"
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
			if place := c.findIn(ctx, path, name); place != nil {
				return place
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

func (c *connection) findIn(ctx context.Context, path, name string) *sshconfig.Place {
	place := sshconfig.Place{File: path, Text: name}
	for _, line := range c.search(ctx, path, name) {
		if c.vouches(line) {
			return &place
		}
		// Above each entry stands: # Host NAME found: line 7
		if _, rest, isHeading := strings.Cut(line, " found: line "); isHeading {
			number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
			place.Line, _ = strconv.Atoi(number)
		}
	}
	return nil
}

// search runs ssh-keygen, since that also finds a name that is hashed.
// That a large file lacks a name is noted, and holds until the file changes.
func (c *connection) search(ctx context.Context, path, name string) []string {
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

// askKnownHostsCommand runs that command, which FreeIPA sets, as ssh does before it connects.
func (c *connection) askKnownHostsCommand(ctx context.Context, name string) []string {
	words := sshconfig.Route{Command: c.usual.KnownHostsCommand}.Words()
	if len(words) == 0 {
		return nil
	}
	tokens := strings.NewReplacer("%H", name, "%I", "ORDER", "%t", "NONE", "%K", "NONE", "%f", "NONE")
	for i := range words {
		words[i] = c.expandTokens(tokens.Replace(words[i]))
	}
	printed, _ := exec.CommandContext(ctx, words[0], words[1:]...).Output()
	return strings.Split(string(printed), "\n")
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
