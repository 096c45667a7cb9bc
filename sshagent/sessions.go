package sshagent

import (
	"encoding/json"
	"slices"
	"sync"

	"hwagent/internal/files"
)

const maxSessions = 1024

// sessions remembers whose agent each of the latest logins forwards. An ssh can outlive the
// daemon by days, and so they are also in a file. It has the paths of sockets, and no secret.
type sessions struct {
	path string // "" for none

	mu     sync.Mutex
	isRead bool
	latest []session // the oldest first
}

type session struct {
	Key    string `json:"key"`
	Caller caller `json:"caller"`
}

func sessionKey(b bind) string { return fingerprint(append(b.hostKey.Marshal(), b.sessionID...)) }

// find reports false for a session that was never noted, or has been dropped.
func (s *sessions) find(b bind) (caller, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.read()
	key := sessionKey(b)
	if i := slices.IndexFunc(s.latest, func(known session) bool { return known.Key == key }); i >= 0 {
		return s.latest[i].Caller, true
	}
	return caller{}, false
}

func (s *sessions) note(b bind, who caller) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.read()
	who.Named = nil
	s.latest = append(s.latest, session{sessionKey(b), who})
	s.latest = s.latest[max(0, len(s.latest)-maxSessions):]
	if s.path != "" {
		encoded, _ := json.Marshal(s.latest)
		_ = files.WriteNoSync(s.path, string(encoded))
	}
}

func (s *sessions) read() {
	if !s.isRead {
		s.isRead = true
		_ = json.Unmarshal([]byte(files.Read(s.path)), &s.latest)
	}
}
