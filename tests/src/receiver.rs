//! A rest-hook's endpoint on loopback, which records its calls.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use serde_json::Value;
use socket2::{Domain, Socket, Type};

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Status(u16),
    Redirect(String),
    /// Closes the connection without a word.
    HangUp,
    /// Waits until another answer is set, and gives that.
    Hold,
}

#[derive(Clone, Debug)]
pub struct Call {
    /// The request line and the headers, in lower case.
    pub head: Vec<String>,
    pub bundle: Value,
    pub answer: Answer,
}

struct State {
    answer: Answer,
    calls: Vec<Call>,
    most_held: usize,
}

pub struct Receiver {
    socket: Socket,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Receiver {
    /// It has its port, so that nobody else gets it, and refuses connections until [`Receiver::listen`].
    pub fn down() -> Receiver {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("a free port");
        let state = State { answer: Answer::Status(200), calls: Vec::new(), most_held: 0 };
        Receiver { socket, state: Arc::new((Mutex::new(state), Condvar::new())) }
    }

    pub fn start() -> Receiver {
        let receiver = Receiver::down();
        receiver.listen();
        receiver
    }

    pub fn listen(&self) {
        self.socket.listen(128).expect("listening");
        let (socket, state) = (self.socket.try_clone().expect("a socket"), self.state.clone());
        thread::spawn(move || {
            while let Ok((stream, _)) = socket.accept() {
                let state = state.clone();
                thread::spawn(move || converse(stream.into(), &state));
            }
        });
    }

    /// `path` follows the first slash.
    pub fn url(&self, path: &str) -> String {
        let address = self.socket.local_addr().ok().and_then(|address| address.as_socket());
        format!("http://{}/{path}", address.expect("its address"))
    }

    pub fn answer(&self, answer: Answer) {
        self.state.0.lock().unwrap().answer = answer;
        self.state.1.notify_all();
    }

    /// In the order in which they came.
    pub fn calls(&self) -> Vec<Call> {
        self.state.0.lock().unwrap().calls.clone()
    }

    /// The most calls that have waited for their answers at one time.
    pub fn most_held(&self) -> usize {
        self.state.0.lock().unwrap().most_held
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.answer(Answer::HangUp);
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn converse(stream: TcpStream, (state, changed): &(Mutex<State>, Condvar)) -> io::Result<()> {
    let mut reader = BufReader::new(&stream);
    loop {
        let lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = Vec::from_iter(lines.map(|line| line.to_lowercase()));
        if head.is_empty() {
            return Ok(());
        }
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or_default()];
        reader.read_exact(&mut body)?;

        let mut state = state.lock().unwrap();
        let position = state.calls.len();
        let bundle = serde_json::from_slice(&body).unwrap_or_default();
        state.calls.push(Call { head, bundle, answer: Answer::Hold });
        let held = state.calls.iter().filter(|call| call.answer == Answer::Hold).count();
        state.most_held = state.most_held.max(held);
        let mut state = changed.wait_while(state, |state| state.answer == Answer::Hold).unwrap();
        let answer = state.answer.clone();
        state.calls[position].answer = answer.clone();
        drop(state);

        let head = match answer {
            Answer::Status(status) => format!("{status} Status"),
            Answer::Redirect(url) => format!("307 Redirect\r\nLocation: {url}"),
            Answer::HangUp | Answer::Hold => return Ok(()),
        };
        (&stream).write_all(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n").as_bytes())?;
    }
}
