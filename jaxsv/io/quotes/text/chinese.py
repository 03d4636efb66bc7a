"""The Chinese of exchanges and of terminals such as Wind, put into the English that is known."""

import re

_HAN = "\u4e00-\u9fff"
# Each traditional character of the words below, then its simplified form.
_PAIRS = (
    "認认 購购 漲涨 買买 賣卖 權权 價价 約约 執执 協协 餘余 數数 個个 週周 別别 後后 時时 間间 "
    "盤盘 結结 現现 當当 進进 倉仓 沖冲 銷销 額额 變变 動动 減减 歷历 論论 內内 槓杠 桿杆 證证 "
    "單单 標标 碼码 號号 稱称 簡简 種种 產产 類类 隱隐 無无 風风 險险 紅红 遠远 貨货 開开 選选 "
    "擇择 報报 據据 識识 態态 虛虚 實实 參参 離离 筆笔 張张 總总 掛挂 場场 對对"
)
_SIMPLIFIED = str.maketrans({pair[0]: pair[1] for pair in _PAIRS.split()})
_WORDS = {
    "call": "认购 看涨 买权 购",
    "put": "认沽 看跌 卖权 沽",
    "call put": "买卖权别 买卖权",
    "strike": "行权价 执行价 履约价 行使价 敲定价 协定价 行权价格 执行价格 履约价格 行使价格",
    "exercise": "行权 执行 履约 行使",
    "expiry": "到期 剩余 期限 最后交易日 最后交易日期",
    "expiry days": "剩余日",
    "expiry business days": "剩余交易日",
    "days": "天数 天 自然日 日数",
    "month": "月份 月",
    "years": "年",
    "date": "日期 日",
    "trade date": "交易日期 交易日 成交日期",
    "trade": "成交 交易",
    "time": "时间",
    "bid": "买 买入 买进 买盘 申买 委买 叫买",
    "ask": "卖 卖出 卖盘 申卖 委卖 叫卖 沽出",
    "mid": "中间价 中价",
    "last": "最新 最后 现价 当前价 成交价 收盘 收市 今收",
    "settle": "结算",
    "price": "价格 权利金 期权价",
    "iv": "隐含波动率 隐含波幅 引伸波幅 隐波",
    "volatility": "波动率",
    "volume": "成交量 成交数量 交易量 成交张数 成交口数 总量 总手",
    "oi": "持仓量 持仓 未平仓量 未平仓合约数 未平仓 未冲销契约数 未冲销契约量 空盘量",
    "underlying": "标的 标的物 标的资产 正股 指数",
    "product": "品种 商品 产品 契约",
    "code": "代码 代号 编码 编号 标识",
    "name": "名称 简称",
    "type": "类型 类别 种类",
    "spot": "现货",
    "forward": "远期",
    "future": "期货",
    "rate": "利率",
    "dividend": "股息 股息率 分红率 红利率",
    "discount": "贴现因子 折现因子",
    "option": "期权 选择权",
    "listed": "上市 挂牌 起始 开始 交收",
    "previous": "前 昨 上日",
    "size": "量 数量 单位 乘数",
    "high": "最高 涨停",
    "low": "最低 跌停",
    "open": "开盘 开市 今开",
    "change": "涨跌 涨幅 振幅 变化 变动 增减",
    "amount": "额 金额 保证金",
    "historical": "历史",
    "theoretical": "理论 内在 时间价值 溢价 杠杆 参考 均价 平均 虚实 价差",
    "style": "方式 状态 时段",
    "": "价 合约 证券 今 今日 当日 当前 最佳 最优 一 元 点 手 张 个 的 距 距离 周别 无风险 年化 "
    "报价 行情 数据 估值 更新 欧式",
}
_ENGLISH = {word: english for english, words in _WORDS.items() for word in words.split()}
_WORD = re.compile("|".join(sorted(_ENGLISH, key=len, reverse=True)))
_UNKNOWN = re.compile(f"[{_HAN}]+")
# Not 月 alone, since 6月 is June; and not a year of the calendar.
_TENOR_UNITS = {r"个月": "m", r"(?<!\d{4})年": "y", "周": "w", "天": "d"}

# What stands for Chinese that is not in the list.
UNTRANSLATED = "untranslated"
# So many characters of known words do not come of other bytes by chance.
_TELLING_CHARACTERS = 3


def is_chinese(written: str) -> bool:
    return bool(_UNKNOWN.search(written))


def simplified(written: str) -> str:
    return written.translate(_SIMPLIFIED)


def in_english(written: str) -> str:
    """Text with its Chinese words replaced, the longest first."""
    if written.isascii():
        return written
    known = _WORD.sub(lambda word: f" {_ENGLISH[word[0]]} ", simplified(written))
    return _UNKNOWN.sub(f" {UNTRANSLATED} ", known)


def with_tenor_letters(written: str) -> str:
    """A tenor such as 3个月 as 3m."""
    for unit, letter in _TENOR_UNITS.items() if not written.isascii() else ():
        written = re.sub(unit, letter, simplified(written))
    return written


def legacy_encoding(content: bytes) -> str | None:
    """The code page, of the mainland or of Taiwan and Hong Kong, in which bytes are headings."""
    for encoding in ("gb18030", "big5"):
        words = _WORD.findall(simplified(content.decode(encoding, errors="replace")))
        if sum(len(word) for word in set(words) if len(word) > 1) >= _TELLING_CHARACTERS:
            return encoding
    return None
