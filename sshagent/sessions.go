package sshagent

import (
	"encoding/json"
	"slices"
	"sync"

	"hwagent/internal/files"
)

const maxSessions = 1024

// A sessionStore remembers which agent each recent SSH session forwards. An ssh can outlive the daemon by days, so
// the entries are also kept in a file. The file contains socket paths and no secrets.
type sessionStore struct {
	path string // the file, or "" to keep the entries in memory only

	mu      sync.Mutex
	loaded  bool
	entries []session // oldest first
}

type session struct {
	Key    string `json:"key"`
	Caller caller `json:"caller"`
}

func sessionKey(b sessionBind) string {
	return fingerprint(append(b.hostKey.Marshal(), b.sessionID...))
}

// find returns the caller of a session. It reports false if the session was never added, or was evicted.
func (s *sessionStore) find(b sessionBind) (caller, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.load()
	key := sessionKey(b)
	if i := slices.IndexFunc(s.entries, func(known session) bool { return known.Key == key }); i >= 0 {
		return s.entries[i].Caller, true
	}
	return caller{}, false
}

func (s *sessionStore) add(b sessionBind, info caller) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.load()
	info.Named = nil
	s.entries = append(s.entries, session{sessionKey(b), info})
	s.entries = s.entries[max(0, len(s.entries)-maxSessions):]
	if s.path != "" {
		encoded, _ := json.Marshal(s.entries)
		_ = files.WriteNoSync(s.path, string(encoded))
	}
}

// load reads the file on first use. s.mu must be held.
func (s *sessionStore) load() {
	if !s.loaded {
		s.loaded = true
		_ = json.Unmarshal([]byte(files.Read(s.path)), &s.entries)
	}
}
