package peer

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func ask(fd int) (pid, uid int, err error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	return int(cred.Pid), int(cred.Uid), nil
}

func describe(pid int) (names, args []string) {
	if exe, err := os.Readlink(entry(pid, "exe")); err == nil {
		names = append(names, strings.TrimSuffix(exe, " (deleted)"))
	}
	if comm := read(pid, "comm"); comm != "" {
		names = append(names, strings.TrimSuffix(comm, "\n"))
	}
	if cmdline := read(pid, "cmdline"); cmdline != "" {
		args = strings.Split(strings.TrimRight(cmdline, "\x00"), "\x00")
	}
	return names, args
}

// Environ returns the environment that a process of this user started with.
func Environ(pid int) []string {
	if pid == os.Getpid() { // which may not read its own once it is hardened
		return os.Environ()
	}
	return strings.Split(read(pid, "environ"), "\x00")
}

func read(pid int, name string) string {
	f, err := os.Open(entry(pid, name))
	if err != nil {
		return ""
	}
	defer f.Close()
	content, _ := io.ReadAll(io.LimitReader(f, 64<<10))
	return string(content)
}

func running() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// JobOf reports false for a process that has ended, even if its parent has yet to see that.
func JobOf(pid int) (j Job, ok bool) {
	stat, state := read(pid, "stat"), ""
	afterName := stat[strings.LastIndexByte(stat, ')')+1:]
	_, err := fmt.Sscan(afterName, &state, &j.Parent, &j.Group, &j.Session, &j.Terminal, &j.Foreground)
	j.Stopped = state == "T"
	return j, err == nil && state != "Z"
}

func startOf(pid int) int64 {
	const starttime = 19 // counted from the state
	stat := read(pid, "stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= starttime {
		return 0
	}
	ticks, _ := strconv.ParseInt(fields[starttime], 10, 64)
	return ticks
}
