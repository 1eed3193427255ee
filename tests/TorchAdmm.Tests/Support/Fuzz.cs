namespace TorchAdmm.Tests;

internal static class Fuzz
{
    /// <summary>Cuts the bytes short, lengthens them, flips a bit, overwrites a word with ones, or replaces them all.</summary>
    public static byte[] Mangle(byte[] bytes, Random random)
    {
        int at = random.Next(random.Next(2) == 0 ? bytes.Length : Math.Min(bytes.Length, 48));
        switch (bytes.Length == 0 ? 1 : random.Next(5))
        {
            case 0:
                return bytes[..at];
            case 1:
                return [.. bytes, .. new byte[random.Next(1, 9)]];
            case 2:
                bytes[at] ^= (byte)(1 << random.Next(8));
                return bytes;
            case 3:
                bytes.AsSpan(at, Math.Min(4, bytes.Length - at)).Fill(0xff);
                return bytes;
            default:
                random.NextBytes(bytes);
                return bytes;
        }
    }
}
