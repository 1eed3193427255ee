using TorchSharp.PyBridge;

namespace TorchAdmm.Tables;

/// <summary>The forms in which other programs take a stored model, by the ends of their files' names.</summary>
internal static class ModelExport
{
    private static readonly Dictionary<string, Action<StoredModel, string>> Writers = new(StringComparer.OrdinalIgnoreCase)
    {
        [".onnx"] = (stored, path) => new OnnxExport(stored).Save(path),
        [".safetensors"] = (stored, path) => AtomicFile.Write(path, stream => stored.Model.save_safetensors(stream, leaveOpen: true)),
        [".pt"] = ForTorchLoad,
        [".pth"] = ForTorchLoad,
    };

    public static IReadOnlyCollection<string> Extensions => Writers.Keys;

    /// <summary>Null if the name has none of the <see cref="Extensions"/>.</summary>
    public static Action<StoredModel, string>? WriterFor(string path) => Writers.GetValueOrDefault(Path.GetExtension(path));

    private static void ForTorchLoad(StoredModel stored, string path) =>
        AtomicFile.Write(path, stream => stored.Model.save_py(stream, leaveOpen: true));
}
