package route

import (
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

	"hwagent/internal/files"
	"hwagent/internal/knownhosts"
	"hwagent/internal/openssh"
	"hwagent/internal/sshconfig"
)

// largeFile is the size from which a search of hashed names takes noticeable time.
const largeFile = 256 << 10

// isPinned reports whether the person's own files vouch for this very host. That shows
// that they have reached it without Teleport.
func (h *Host) isPinned(ctx context.Context) bool {
	alias, port := h.Resolved.Value("hostkeyalias"), h.Resolved.Port
	names := []string{cmp.Or(alias, h.Resolved.HostName)}
	if port != "22" && alias == "" { // ssh also accepts the name without its port
		names = append(names, "["+h.Resolved.HostName+"]:"+port)
	}
	for _, path := range h.knownHostsFiles() {
		for _, name := range names {
			if line := h.search(path, name); line > 0 {
				h.DecidedBy = &sshconfig.Place{File: path, Line: line, Text: name}
				return true
			}
		}
	}
	if slices.ContainsFunc(h.askKnownHostsCommand(ctx, names[len(names)-1]), pins) {
		h.DecidedBy = &sshconfig.Place{File: "KnownHostsCommand", Text: h.Resolved.Value("knownhostscommand")}
		return true
	}
	return false
}

// pins is false for a CA of a whole domain, which says nothing about one host.
func pins(e knownhosts.Entry) bool {
	if e.Marker == "cert-authority" {
		return !slices.ContainsFunc(e.Hosts, openssh.HasWildcard)
	}
	return e.Marker == "" // and not "revoked"
}

// knownHostsFiles has the usual file even where a script has told ssh to keep none.
func (h *Host) knownHostsFiles() []string {
	paths := []string{filepath.Join(string(h.folder), "known_hosts")}
	for _, path := range slices.Concat(h.Resolved.Paths("userknownhostsfile"), h.Resolved.Paths("globalknownhostsfile")) {
		paths = append(paths, filepath.Clean(h.folder.ExpandPath(path)))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// search returns the line that pins a name, or 0. For a large file it notes that, which holds until the file changes.
func (h *Host) search(path, name string) (line int) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return 0
	}
	stamp := knownhosts.Stamp(info)
	note := filepath.Join(h.folder.StateDir(), "searched", fmt.Sprintf("%x", sha256.Sum256([]byte(name+" "+path))))
	if noted, ok := strings.CutPrefix(files.Read(note), stamp+":"); ok {
		line, _ = strconv.Atoi(noted)
		return line
	}
	entries := knownhosts.FindName(path, name)
	if i := slices.IndexFunc(entries, pins); i >= 0 {
		line = entries[i].Line
	}
	if info.Size() > largeFile && stamp != "" {
		_ = files.WriteNoSync(note, fmt.Sprint(stamp, ":", line))
	}
	return line
}

// askKnownHostsCommand runs that command, which FreeIPA sets, as ssh does before it connects.
func (h *Host) askKnownHostsCommand(ctx context.Context, name string) (entries []knownhosts.Entry) {
	words := openssh.SplitWords(h.Resolved.Value("knownhostscommand"))
	if len(words) == 0 {
		return nil
	}
	for i := range words {
		words[i] = h.ExpandTokens(words[i], "%H", name, "%I", "ORDER", "%t", "NONE", "%K", "NONE", "%f", "NONE")
	}
	printed, _ := exec.CommandContext(ctx, words[0], words[1:]...).Output()
	for line := range strings.Lines(string(printed)) {
		if entry, ok := knownhosts.Parse(line); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// ExpandTokens does what ssh does to a command or a path. more has further tokens, each before its value.
func (h *Host) ExpandTokens(s string, more ...string) string {
	typed, a := h.Caller.Call.Host, h.Resolved
	usual := []string{
		"%%", "%", "%h", a.HostName, "%p", a.Port, "%r", a.User, "%n", typed, "%k", cmp.Or(a.Value("hostkeyalias"), typed),
		"%d", filepath.Dir(string(h.folder)),
	}
	return strings.NewReplacer(append(usual, more...)...).Replace(s)
}
