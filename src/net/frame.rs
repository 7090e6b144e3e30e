//! The messages between keyway's own processes. Each is its length in four bytes, and then its content.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

/// Beyond this, memory is taken only as the bytes arrive.
const RESERVED_BYTES: usize = 1 << 20;

pub async fn write(stream: &mut (impl AsyncWrite + Unpin), content: &[u8]) -> io::Result<()> {
    let length = u32::try_from(content.len()).map_err(io::Error::other)?;
    // In one write, and so in one packet.
    stream.write_all(&[&length.to_be_bytes(), content].concat()).await?;
    stream.flush().await
}

/// Reads nothing beyond the frame. `max_silence` bounds each wait for more bytes, and not the whole.
pub async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
    max_silence: Option<Duration>,
) -> io::Result<Vec<u8>> {
    let length = hear(max_silence, stream.read_u32()).await? as usize;
    if length > max_bytes {
        return Err(io::Error::other(format!("a message has {length} bytes, and may have {max_bytes}")));
    }
    let (mut content, mut rest) =
        (Vec::with_capacity(length.min(RESERVED_BYTES)), stream.take(length as u64));
    while content.len() < length {
        if hear(max_silence, rest.read_buf(&mut content)).await? == 0 {
            return Err(hung_up());
        }
    }
    Ok(content)
}

async fn hear<T>(
    max_silence: Option<Duration>,
    reading: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let silent = |_| io::Error::new(ErrorKind::TimedOut, "the other end has fallen silent");
    let read = match max_silence {
        Some(limit) => timeout(limit, reading).await.map_err(silent)?,
        None => reading.await,
    };
    read.map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { hung_up() } else { error })
}

fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the other end hung up")
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_frame_may_take_long_but_may_not_stand_still() {
        let ((mut sender, mut receiver), limit) = (tokio::io::duplex(64), Duration::from_secs(2));
        let trickle = async {
            sender.write_u32(10).await.unwrap();
            for byte in 0..10 {
                sleep(limit / 2).await;
                sender.write_u8(byte).await.unwrap();
            }
            sender.write_u32(10).await.unwrap();
        };
        let ((), slow) = tokio::join!(trickle, read(&mut receiver, 10, Some(limit)));
        assert_eq!(slow.unwrap(), Vec::from_iter(0..10));
        assert_eq!(read(&mut receiver, 10, Some(limit)).await.unwrap_err().kind(), ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_frame_that_is_too_long_or_cut_short_is_an_error() {
        let mut stream = Vec::new();
        write(&mut stream, b"hello").await.unwrap();
        assert_eq!(read(&mut &stream[..], 5, None).await.unwrap(), b"hello");
        assert!(read(&mut &stream[..], 4, None).await.unwrap_err().to_string().contains("has 5 bytes"));
        for end in 0..stream.len() {
            assert!(read(&mut &stream[..end], 5, None).await.unwrap_err().to_string().contains("hung up"));
        }
    }
}
