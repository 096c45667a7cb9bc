package terminal

import (
	"errors"

	"golang.org/x/sys/unix"
)

// A modeWatcher sleeps until a terminal's mode is set, text is written to it, or its session ends.
type modeWatcher struct{ epoll, leader int }

// watchMode returns a modeWatcher for the terminal. It works by waiting, edge-triggered, for the terminal
// to be writable. A terminal nearly always is, but Linux reports that again after each change of the mode.
func (t tty) watchMode() (modeWatcher, error) {
	leader, err := unix.PidfdOpen(t.job.Session, 0)
	if err != nil {
		return modeWatcher{}, err
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		_ = unix.Close(leader)
		return modeWatcher{}, err
	}
	w := modeWatcher{epoll: epoll, leader: leader}
	err = errors.Join(
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, t.fd, &unix.EpollEvent{Events: unix.EPOLLOUT | unix.EPOLLET}),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, leader, &unix.EpollEvent{Events: unix.EPOLLIN}),
	)
	if err != nil {
		w.close()
		return modeWatcher{}, err
	}
	return w, nil
}

// wait blocks until the next event. It may also return spuriously.
func (w modeWatcher) wait() { _, _ = unix.EpollWait(w.epoll, make([]unix.EpollEvent, 2), -1) }

func (w modeWatcher) close() {
	_ = unix.Close(w.epoll)
	_ = unix.Close(w.leader)
}
